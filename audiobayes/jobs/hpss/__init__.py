"""`hpss`: its function, its result and its `Job`."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.inference.scope import Model
from audiobayes.jobs.base import Job
from audiobayes.jobs.hpss.default import Default
from audiobayes.jobs.hpss.findings import HpssFindings
from audiobayes.jobs.hpss.gmrf import Gmrf
from audiobayes.jobs.hpss.options import HpssOptions
from audiobayes.jobs.hpss.paper import Paper
from audiobayes.jobs.hpss.untrained import Untrained
from audiobayes.model_files import reads
from audiobayes.models.band_sources import Beams
from audiobayes.models.ringing_drums import Bands


@dataclass(frozen=True, eq=False, kw_only=True)
class HpssResult(Result):
    """What `hpss` returns, beside `summary` and `posterior`.

    Attributes:
        harmonic, percussive: shaped like the input, and adding up to it. They are float32 for
            float32 input, and otherwise float64 in the input's units.
        residual: what is neither note nor hit, which then counts in their sum. None unless asked.
    """

    harmonic: np.ndarray
    percussive: np.ndarray
    residual: np.ndarray | None = None


@job_function
def hpss(
    audio: ArrayLike,
    rate: float,
    *,
    prior: str | None = None,
    residual: bool = False,
    **shared: Unpack[Shared],
) -> HpssResult:
    """Split music into its harmonic and its percussive part.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        prior: for the paper's preset, "lsm" (the default) or "laplace".
        residual: keep consonants, breath and distortion out of `harmonic`, and return them apart.
        preset: "default"; "untrained" for no network; "paper" for Chien and Hsieh's model as
            published; or "gmrf" for Dikmen and Cemgil's two Gamma fields.
        method: "map", "gibbs" or "vb". The papers' presets use "gibbs", and the others "map".
    """
    return run_job(JOB, audio, rate, prior=prior, residual=residual, **shared)


def _preset_for(preset: str, model: Model) -> str:
    """The default of version 0.2 was the model of ringing drums alone."""
    cells = np.ones((3, 1, 1))
    beams: Any = cells, np.ones(1, bool), np.ones(1), np.ones(1), cells
    alone = reads(model, Bands.of(cells[0])) and "expected" not in reads(model, Beams(*beams))
    return "untrained" if preset == "default" and alone else preset


JOB = Job(
    "hpss",
    {"default": Default, "untrained": Untrained, "paper": Paper, "gmrf": Gmrf},
    HpssOptions,
    HpssFindings,
    ("harmonic.wav", "percussive.wav", "residual.wav"),
    lambda stems, findings, **shared: HpssResult(**stems, **shared),
    ("harmonic", "percussive"),
    main="harmonic.wav",
    preset_for=_preset_for,
)
