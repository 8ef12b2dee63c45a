"""The options that every job has."""

import math
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

from audiobayes.errors import AudioBayesError
from audiobayes.inference.fitting import CustomModel, Settings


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

    def own(self) -> dict[str, Any]:
        """The job's own, as the summary lists them."""
        return {}

    def as_dict(self) -> dict[str, Any]:
        model = self.custom and self.custom.name
        return {"preset": self.preset, **asdict(self.settings), "model": model, **self.own()}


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
