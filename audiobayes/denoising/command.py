"""`audiobayes denoise`."""

from functools import partial
from pathlib import Path
from typing import Any

from audiobayes.denoising.denoiser import Denoiser
from audiobayes.denoising.findings import describe
from audiobayes.denoising.options import Options, resolve_options
from audiobayes.files import FileJob, run_files


def file_job(options: Options) -> FileJob:
    clips = (options.noise_clip,) if options.noise_clip else ()
    return FileJob(
        "denoise", ("clean.wav", "noise.wav"), partial(Denoiser, options=options), describe, clips
    )


def run(inputs: list[Path], output: Path | None, quiet: bool, **options: Any) -> None:
    run_files(file_job(resolve_options(**options)), inputs, output, quiet)
