"""Where the fits run."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from audiobayes.errors import AudioBayesError

_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}


def devices_of(kind: str | None) -> list[Any]:
    """None is JAX's own choice."""
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        fix = "Check JAX_PLATFORMS"
        if kind in _EXTRAS:
            fix = f"Install audiobayes[{_EXTRAS[kind]}] on a machine with one, or choose the cpu"
        raise AudioBayesError(f"JAX finds no {kind or 'device'} here. {fix}.") from None


def using(kind: str | None) -> AbstractContextManager[Any]:
    return jax.default_device(devices_of(kind)[0]) if kind else nullcontext()
