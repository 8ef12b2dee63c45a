"""`hpss`: its function, its result and its `Job`."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.api import Result, Shared, job_function, run_job
from audiobayes.jobs.base import Job
from audiobayes.jobs.hpss.default import Default
from audiobayes.jobs.hpss.findings import HpssFindings
from audiobayes.jobs.hpss.gmrf import Gmrf
from audiobayes.jobs.hpss.options import HpssOptions
from audiobayes.jobs.hpss.paper import Paper


@dataclass(frozen=True, eq=False, kw_only=True)
class HpssResult(Result):
    """What `hpss` returns, beside `summary` and `posterior`.

    Attributes:
        harmonic, percussive: shaped like the input, and adding up to it. They are float32 for
            float32 input, and otherwise float64 in the input's units.
    """

    harmonic: np.ndarray
    percussive: np.ndarray


@job_function
def hpss(
    audio: ArrayLike,
    rate: float,
    *,
    prior: str | None = None,
    **shared: Unpack[Shared],
) -> HpssResult:
    """Split music into its harmonic and its percussive part.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        prior: for the paper's preset, "lsm" (the default) or "laplace".
        preset: "default"; "paper" for Chien and Hsieh's model as published; or "gmrf" for Dikmen
            and Cemgil's two Gamma fields.
        method: "map", "gibbs" or "vb". The default preset uses "map", and the others "gibbs".
    """
    return run_job(JOB, audio, rate, prior=prior, **shared)


JOB = Job(
    "hpss",
    {"default": Default, "paper": Paper, "gmrf": Gmrf},
    HpssOptions,
    HpssFindings,
    ("harmonic.wav", "percussive.wav"),
    lambda stems, findings, **shared: HpssResult(**stems, **shared),
    ("harmonic", "percussive"),
    main="harmonic.wav",
)
