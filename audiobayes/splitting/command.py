"""`audiobayes hpss`."""

from functools import partial
from typing import Any

from audiobayes.files import FileJob
from audiobayes.splitting.options import resolve_options
from audiobayes.splitting.splitter import Splitter, describe


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    writes = "harmonic.wav", "percussive.wav"
    start = partial(Splitter, options=options)
    return FileJob("hpss", writes, start, describe, options.run, options.stock_model)
