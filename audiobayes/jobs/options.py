"""The options that every job has."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

from audiobayes.errors import AudioBayesError, whole_number
from audiobayes.inference.fitting import CustomModel, Settings
from audiobayes.io.recording import Recording
from audiobayes.jobs.draws import MOST_DRAWS


@dataclass(kw_only=True)
class Options:
    """A job adds its own as fields, and checks them in `__post_init__`, before any work starts."""

    preset: str
    settings: Settings
    #: The user's model, or a preset's that has no recipe.
    custom: CustomModel | None = None
    #: Whether to gather what only a report needs, and what grows with the recording.
    report: bool = False
    in_memory: bool = False
    #: Whether the recording is fitted whole, as by `prepare`.
    one_chunk: bool = False
    #: Whether the command runs the job's live filter over the recording.
    live: bool = False
    draws: int = 0
    keep: tuple[str, ...] = ()
    postprocess: bool = True

    def own(self) -> dict[str, Any]:
        """The job's own, as the summary lists them."""
        return {}

    def as_dict(self) -> dict[str, Any]:
        model = self.custom and self.custom.name
        shared = {"draws": self.draws, "keep": list(self.keep), "postprocess": self.postprocess}
        return (
            {"preset": self.preset, **asdict(self.settings), "model": model} | shared | self.own()
        )


def checked_outputs(draws: Any = 0, keep: Any = (), postprocess: Any = True) -> dict[str, Any]:
    names = keep.split(",") if isinstance(keep, str) else () if keep is None else keep
    if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
        raise AudioBayesError(f"keep cannot be {keep!r}. Give the names of sites.")
    return {
        "draws": whole_number("draws", 0 if draws is None else draws, 0, MOST_DRAWS),
        "keep": tuple(dict.fromkeys(name.strip() for name in names if name.strip())),
        "postprocess": bool(postprocess),
    }


def require_microphone(reference: int | str | None, count: int) -> None:
    """A reference that is a number, counted from 1, must be one of the input's channels."""
    if isinstance(reference, int) and reference > count:
        raise AudioBayesError(
            f"There is no microphone {reference}. Choose a reference from 1 to {count}."
        )


def checked_max_reduction(decibels: Any) -> float | None:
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


def parsed_span(name: str, span: Any) -> tuple[float, float]:
    """From "START:END" or a pair, in seconds."""
    try:
        start, end = map(float, span.split(":") if isinstance(span, str) else span)
    except (TypeError, ValueError):
        start = end = math.nan
    if not 0 <= start < end < math.inf:
        raise AudioBayesError(
            f"The {name} cannot be {span!r}. Give START:END in seconds, such as 1:1.5."
        )
    return start, end


def require_span_within(name: str, span: tuple[float, float], recording: Recording) -> None:
    if (
        span[1] > recording.seconds + 0.05 or span[0] >= recording.seconds
    ):  # people round the length
        raise AudioBayesError(
            f"The {name} ends at {span[1]:g} s, but the recording lasts "
            f"{recording.seconds:.2f} s. Choose a span within it."
        )
