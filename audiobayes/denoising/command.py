"""`audiobayes denoise`."""

from functools import partial
from typing import Any

from audiobayes.denoising.denoiser import Denoiser
from audiobayes.denoising.findings import describe
from audiobayes.denoising.options import resolve_options
from audiobayes.denoising.setups import ANCHORED, PAPER
from audiobayes.files import FileJob


def prepare(**given: Any) -> FileJob:
    options = resolve_options(**given)
    model = (PAPER if options.run.preset == "paper" else ANCHORED)[options.noise]
    start = partial(Denoiser, options=options)
    return FileJob("denoise", ("clean.wav", "noise.wav"), start, describe, options.run, model)
