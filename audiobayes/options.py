"""The options that every job has."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from audiobayes.errors import AudioBayesError


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise AudioBayesError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}.")


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise AudioBayesError(
            f"{name} cannot be {value!r}. Give a whole number from {least} to {most}."
        )
    return int(value)


@dataclass(frozen=True)
class Run:
    """How a job infers, with every default filled in."""

    preset: str
    method: str
    chains: int
    iterations: int
    seed: int


#: For each preset, the (chains, iterations) of each method. The first method is the default.
RunDefaults = dict[str, dict[str, tuple[int, int]]]


def resolve_run(
    defaults: RunDefaults,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
) -> Run:
    require_choice("preset", preset, tuple(defaults))
    method = next(iter(defaults[preset])) if method is None else method
    require_choice("method", method, tuple(defaults[preset]))
    usual_chains, usual_iterations = defaults[preset][method]
    chains = whole_number("chains", usual_chains if chains is None else chains, 1, 64)
    if chains > 1 and method != "gibbs":
        raise AudioBayesError(
            f"The {method} method has no chains. Choose the method gibbs to run {chains}."
        )
    iterations = whole_number(
        "iterations", usual_iterations if iterations is None else iterations, 1, 10**6
    )
    return Run(preset, method, chains, iterations, whole_number("seed", seed, 0, 2**31 - 1))


def resolve_max_reduction(decibels: Any) -> float | None:
    """None means no limit."""
    if decibels is None:
        return None
    if not isinstance(decibels, Real) or not float(decibels) >= 0:
        raise AudioBayesError(
            f"The maximum reduction cannot be {decibels!r}. Give 0 or more dB, such as 12."
        )
    return float(decibels) if math.isfinite(decibels) else None


def removed_share(max_reduction: float | None) -> float:
    """How much of the estimated noise is taken out."""
    return 1.0 if max_reduction is None else 1 - 10 ** (-max_reduction / 20)
