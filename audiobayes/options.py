"""The options that every job has."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from audiobayes.devices import devices_of
from audiobayes.editing import EditedModel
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


def require_microphone(reference: int | str | None, count: int) -> None:
    """A reference that is a number, counted from 1, must be one of the input's channels."""
    if isinstance(reference, int) and reference > count:
        raise AudioBayesError(
            f"There is no microphone {reference}. Choose a reference from 1 to {count}."
        )


@dataclass(frozen=True)
class Run:
    """How a job infers, with every default filled in."""

    preset: str
    method: str
    chains: int
    iterations: int
    seed: int
    model: EditedModel | None = None
    until_converged: bool = False
    #: Whether to gather what only a report needs.
    report: bool = False
    device: str | None = None

    def settings(self) -> dict[str, Any]:
        plain = ("preset", "method", "chains", "iterations", "seed", "until_converged", "device")
        return {name: getattr(self, name) for name in plain} | {
            "model": self.model and self.model.name
        }


#: For each preset, the (chains, iterations) of each method. The first method is the default.
RunDefaults = dict[str, dict[str, tuple[int, int]]]


def resolve_run(
    defaults: RunDefaults,
    preset: str = "default",
    method: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    model: Any = None,
    until_converged: bool = False,
    report: bool = False,
    device: str | None = None,
) -> Run:
    require_choice("preset", preset, tuple(defaults))
    if method is None:
        method = "gibbs" if until_converged else next(iter(defaults[preset]))
    require_choice("method", method, tuple(defaults[preset]))
    usual_chains, usual_iterations = defaults[preset][method]
    if chains is None:
        chains = max(usual_chains, 2) if until_converged and method == "gibbs" else usual_chains
    chains = whole_number("chains", chains, 1, 64)
    if chains > 1 and method != "gibbs":
        raise AudioBayesError(
            f"The {method} method has no chains. Choose the method gibbs to run {chains}."
        )
    if until_converged and chains < 2:
        raise AudioBayesError(
            "Convergence is judged between chains. Choose the method gibbs, with two or more."
        )
    iterations = whole_number(
        "iterations", usual_iterations if iterations is None else iterations, 1, 10**6
    )
    seed = whole_number("seed", seed, 0, 2**31 - 1)
    if device is not None:
        require_choice("device", device, ("cpu", "gpu", "tpu"))
    devices_of(device)
    edited = None if model is None else EditedModel.of(model)
    return Run(
        preset, method, chains, iterations, seed, edited, bool(until_converged), report, device
    )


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
