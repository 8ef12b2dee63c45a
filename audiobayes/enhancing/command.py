"""`audiobayes enhance`."""

from functools import partial
from typing import Any

from audiobayes.enhancing.enhancer import Enhancer
from audiobayes.enhancing.findings import describe
from audiobayes.enhancing.options import resolve_options
from audiobayes.files import FileJob


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    writes, start = ("voice.wav", "gains.csv"), partial(Enhancer, options=options)
    return FileJob("enhance", writes, start, describe, options.run, options.stock_model)
