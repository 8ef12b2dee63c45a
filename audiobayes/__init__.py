"""Clean, separate and transcribe recordings with Bayesian models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from audiobayes.errors import AudioBayesError

if TYPE_CHECKING:
    from audiobayes.inference.fitting import fit, held_out, plan
    from audiobayes.inference.posterior import Posterior
    from audiobayes.jobs.denoise.job import DenoiseResult, denoise
    from audiobayes.jobs.dereverb.job import DereverbResult, dereverb
    from audiobayes.jobs.enhance.job import EnhanceResult, enhance
    from audiobayes.jobs.hpss.job import HpssResult, hpss
    from audiobayes.jobs.pitch.job import PitchResult, pitch
    from audiobayes.jobs.restore.job import RestoreResult, restore
    from audiobayes.jobs.separate.job import SeparateResult, separate
    from audiobayes.prepared import prepare
    from audiobayes.streams.stream import Stream, live

__version__ = "0.4.0"
__all__ = [
    "AudioBayesError",
    "DenoiseResult",
    "DereverbResult",
    "EnhanceResult",
    "HpssResult",
    "PitchResult",
    "Posterior",
    "RestoreResult",
    "SeparateResult",
    "Stream",
    "denoise",
    "dereverb",
    "enhance",
    "fit",
    "held_out",
    "hpss",
    "live",
    "pitch",
    "plan",
    "prepare",
    "restore",
    "separate",
]


def __getattr__(name: str) -> Any:
    """Names load on first use: importing JAX takes seconds, and `--help` should not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'audiobayes' has no attribute {name!r}")
    homes = {"fit": "inference.fitting", "Posterior": "inference.posterior", "prepare": "prepared"}
    homes["plan"] = homes["held_out"] = homes["fit"]
    homes |= dict.fromkeys(("live", "Stream"), "streams.stream")
    home = homes.get(name, f"jobs.{name.removesuffix('Result').lower()}.job")
    return getattr(import_module(f"audiobayes.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
