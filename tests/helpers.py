"""Checks that several test files share."""

from contextlib import contextmanager

import jax
import numpy as np

#: A z-score beyond this is a failure. Among 100 honest scores, one passes it once in 1500 seeds.
Z_LIMIT = 4.5


def largest_z(first, second):
    """Compare the column means of two sets of independent draws, in standard errors."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    error = np.sqrt(first.var(0) / len(first) + second.var(0) / len(second))
    return np.abs((first.mean(0) - second.mean(0)) / error).max()


@contextmanager
def compilations():
    """Collect an entry for each program that JAX lowers."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
