"""Clean recordings with Bayesian models and no training data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from audiobayes.errors import AudioBayesError

if TYPE_CHECKING:
    from audiobayes.denoising.job import DenoiseResult, denoise
    from audiobayes.enhancing.job import EnhanceResult, enhance
    from audiobayes.splitting.job import HpssResult, hpss

__version__ = "0.1.0"
__all__ = [
    "AudioBayesError",
    "DenoiseResult",
    "EnhanceResult",
    "HpssResult",
    "denoise",
    "enhance",
    "hpss",
]

# Jobs load on first use: importing JAX takes seconds, and `--help` should not wait for it.
_LAZY = {
    **dict.fromkeys(("denoise", "DenoiseResult"), "audiobayes.denoising.job"),
    **dict.fromkeys(("enhance", "EnhanceResult"), "audiobayes.enhancing.job"),
    **dict.fromkeys(("hpss", "HpssResult"), "audiobayes.splitting.job"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'audiobayes' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
