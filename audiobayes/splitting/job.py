"""`hpss` for Python."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from audiobayes.editing import ModelSource
from audiobayes.recording import from_array
from audiobayes.results import Result, collect, options_among, shared_fields
from audiobayes.splitting.options import resolve_options
from audiobayes.splitting.splitter import Splitter


@dataclass(frozen=True, eq=False, kw_only=True)
class HpssResult(Result):
    """What `hpss` returns, beside `summary` and `posterior`.

    Attributes:
        harmonic, percussive: shaped like the input, and adding up to it. They are float32 for
            float32 input, and otherwise float64 in the input's units.
    """

    harmonic: np.ndarray
    percussive: np.ndarray


def hpss(
    audio: ArrayLike,
    rate: float,
    *,
    prior: str | None = None,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    model: ModelSource | None = None,
    until_converged: bool = False,
    device: str | None = None,
    quiet: bool = False,
) -> HpssResult:
    """Split music into its harmonic and its percussive part.

    Args:
        audio: (samples,) or (channels, samples), at any level.
        rate: the sample rate in Hz.
        prior: for the paper's preset, "lsm" (the default) or "laplace".
        preset: "default"; "paper" for Chien and Hsieh's model as published; or "gmrf" for Dikmen
            and Cemgil's two Gamma fields.
        method: "map", "gibbs" or "vb". The default preset uses "map", and the others "gibbs".

    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, or a bad option.
    """
    options = resolve_options(**options_among(locals()))
    splitter = Splitter(from_array(audio, rate), options)
    harmonic, percussive = (s.reshape(np.shape(audio)) for s in collect(splitter, quiet).values())
    return HpssResult(harmonic=harmonic, percussive=percussive, **shared_fields(splitter))
