"""`audiobayes pitch`."""

from functools import partial
from typing import Any

from audiobayes.files import FileJob
from audiobayes.transcribing.options import resolve_options
from audiobayes.transcribing.transcriber import Transcriber, describe


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    writes = "pitch.txt", "pitch.csv", "notes.csv", "notes.mid"
    start = partial(Transcriber, options=options)
    return FileJob("pitch", writes, start, describe, options.run, options.stock_model)
