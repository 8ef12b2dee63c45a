"""`audiobayes enhance`."""

from functools import partial
from pathlib import Path
from typing import Any

from audiobayes.enhancing.enhancer import Enhancer, resolve_options
from audiobayes.enhancing.findings import describe
from audiobayes.files import FileJob, run_files


def run(
    inputs: list[Path], output: Path | None, quiet: bool, as_channels: bool, **options: Any
) -> None:
    start = partial(Enhancer, options=resolve_options(**options))
    job = FileJob("enhance", ("voice.wav", "gains.csv"), start, describe)
    run_files(job, inputs, output, quiet, as_channels)
