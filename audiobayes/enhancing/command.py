"""`audiobayes enhance`."""

from functools import partial
from typing import Any

from audiobayes.enhancing.enhancer import Enhancer, resolve_options
from audiobayes.enhancing.findings import describe
from audiobayes.enhancing.setups import stock_model
from audiobayes.files import FileJob


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    run, start = options.run, partial(Enhancer, options=options)
    model = stock_model(run.preset == "paper", run.method == "gibbs")
    return FileJob("enhance", ("voice.wav", "gains.csv"), start, describe, run, model)
