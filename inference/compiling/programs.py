"""Compile the engine's functions, and keep their traces between processes."""

import hashlib
from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol

import jax
import numpy as np

from audiobayes.inference.compiling.lapack import in_small_batches


def program(*static: int, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` with these static arguments, at full precision on an accelerator too."""

    def compiled(function: Callable[..., Any]) -> Any:
        @wraps(function)
        def exact(*args: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return in_small_batches(function, *args)

        return jax.jit(exact, static_argnums=static, **options)

    return compiled


class Store(Protocol):
    def load(self, name: str) -> bytes:
        """Empty if there is none."""

    def save(self, name: str, content: bytes) -> None: ...


_store: Store | None = None
_loaded: dict[str, Callable[..., Any]] = {}


def use_store(store: Store) -> None:
    """For the whole process, like JAX's own cache."""
    global _store
    _store = store


def cached_export(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function of programs, and keep its trace if it has a name and there is a store.

    JAX's own cache skips compiling, but not the second that tracing takes. `name` must say all
    that the function closes over, and its result may nest only in tuples and dicts.
    """
    # A stored trace is lowered for the default backend, which another chosen device is not.
    backend = jax.default_backend()
    if not (name and _store) or getattr(jax.default_device.value, "platform", backend) != backend:
        return function(*args)
    leaves, tree = jax.tree.flatten(args)
    kinds = [(np.shape(leaf), jax.numpy.result_type(leaf).name) for leaf in leaves]
    key = repr((name, tree, kinds, backend, jax.numpy.result_type(float)))
    if key not in _loaded:
        stored = _store.load(key)
        # A checksum leads, so that a trace that is missing, cut short or half written is remade.
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
            trace = bytes(jax.export.export(flat)(*leaves).serialize())
            _store.save(key, stored := hashlib.sha256(trace).digest() + trace)
        _loaded[key] = jax.jit(jax.export.deserialize(bytearray(stored[32:])).call)
    return _loaded[key](*leaves)
