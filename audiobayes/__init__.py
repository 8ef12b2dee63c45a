"""Clean, separate and transcribe recordings with Bayesian models and no training data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from audiobayes.errors import AudioBayesError

if TYPE_CHECKING:
    from audiobayes.denoising.job import DenoiseResult, denoise
    from audiobayes.enhancing.job import EnhanceResult, enhance
    from audiobayes.separating.job import SeparateResult, separate
    from audiobayes.splitting.job import HpssResult, hpss
    from audiobayes.transcribing.job import PitchResult, pitch

__version__ = "0.2.0"
__all__ = [
    "AudioBayesError",
    "DenoiseResult",
    "EnhanceResult",
    "HpssResult",
    "PitchResult",
    "SeparateResult",
    "denoise",
    "enhance",
    "hpss",
    "pitch",
    "separate",
]

# Jobs load on first use: importing JAX takes seconds, and `--help` should not wait for it.
_PACKAGES = {
    "denoise": "denoising",
    "enhance": "enhancing",
    "hpss": "splitting",
    "pitch": "transcribing",
    "separate": "separating",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'audiobayes' has no attribute {name!r}")
    package = _PACKAGES[name.removesuffix("Result").lower()]
    return getattr(import_module(f"audiobayes.{package}.job"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
