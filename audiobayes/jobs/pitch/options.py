"""The options of `pitch`."""

import math
from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError, whole_number
from audiobayes.jobs.options import Options
from audiobayes.jobs.pitch import tuning
from audiobayes.jobs.pitch.scales import key_named, to_hertz, to_keys
from audiobayes.models.harmonic_peaks import MOST_NOTES

_LOWEST_HZ, _HIGHEST_HZ = 20, 5000


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _optional(name: str, value: Any, low: float, high: float, unit: str) -> float | None:
    if value is not None and not low <= _number(value) <= high:
        raise AudioBayesError(f"{name} cannot be {value!r}. Give {low} to {high} {unit}.")
    return None if value is None else _number(value)


def _limit(name: str, value: Any, outwards: float) -> float:
    """A named note is included even if it is out of tune, and a frequency if it is a little off."""
    key = key_named(value) if isinstance(value, str) else None
    hertz = (
        to_hertz(key)
        if key is not None
        else _number(value.lower().removesuffix("hz") if isinstance(value, str) else value)
    )
    if not _LOWEST_HZ <= hertz <= _HIGHEST_HZ:
        raise AudioBayesError(
            f"{name} cannot be {value!r}. "
            f"Give {_LOWEST_HZ} to {_HIGHEST_HZ} Hz, or a note such as F#3."
        )
    return key + outwards if key is not None else float(to_keys(hertz))


@dataclass(kw_only=True)
class PitchOptions(Options):
    min_pitch: Any = None
    max_pitch: Any = None
    max_voices: Any = None
    min_note: Any = None
    threshold: Any = None
    tuning: Any = None
    tempo: Any = None

    def __post_init__(self) -> None:
        def given(name: str, default: Any) -> Any:
            return default if (value := getattr(self, name)) is None else value

        self.tuning = _optional("tuning", self.tuning, 330, 590, "Hz, the pitch of A4")
        self.tempo = _optional("tempo", self.tempo, 10, 1000, "beats a minute")
        shift = float(to_keys(self.tuning or 440)) - 69
        #: As keys at A = 440 Hz, not rounded.
        self.lowest = _limit("min_pitch", given("min_pitch", "A0"), shift - 0.5)
        self.highest = _limit("max_pitch", given("max_pitch", "C8"), shift + 0.5)
        if self.max_pitch is None and self.lowest >= self.highest:
            self.highest = float(to_keys(_HIGHEST_HZ))
        if self.lowest >= self.highest:
            raise AudioBayesError(
                "min_pitch is not below max_pitch. Swap them, or widen the range."
            )
        self.max_voices = whole_number("max_voices", given("max_voices", MOST_NOTES), 1, MOST_NOTES)
        if not 0 <= (shortest := _number(given("min_note", tuning.MIN_NOTE))) <= 10:
            raise AudioBayesError(
                f"min_note cannot be {self.min_note!r}. Give 0 to 10 seconds, such as 0.1."
            )
        if not 0 < (least := _number(given("threshold", tuning.THRESHOLD))) < 1:
            raise AudioBayesError(
                f"threshold cannot be {self.threshold!r}. Give a probability between 0 and 1."
            )
        self.min_note, self.threshold = shortest, least

    def own(self) -> dict[str, Any]:
        limits = {"min_pitch": self.lowest, "max_pitch": self.highest}
        names = "max_voices", "min_note", "threshold", "tuning", "tempo"
        rest = {name: getattr(self, name) for name in names}
        return {name: round(to_hertz(key), 2) for name, key in limits.items()} | rest
