"""The options of `pitch`, checked before any work starts."""

import math
from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError
from audiobayes.inference.scope import Model
from audiobayes.models import harmonic_peaks, harmonic_sbl
from audiobayes.options import Run, RunDefaults, resolve_run, whole_number
from audiobayes.transcribing.listeners import DEFAULT_THRESHOLD
from audiobayes.transcribing.scales import key_named, to_hertz, to_keys

_PAPER_RUNS = {"vb": (1, 40), "gibbs": (2, 100)}
_RUNS: RunDefaults = {
    "default": {"gibbs": (1, 10), "map": (1, 3)},
    "paper": _PAPER_RUNS,
    "unclustered": _PAPER_RUNS,
}
_MODELS: dict[str, Model] = {
    "default": harmonic_peaks.harmonic_peaks,
    "paper": harmonic_sbl.clustered,
    "unclustered": harmonic_sbl.unclustered,
}
_LOWEST_HZ, _HIGHEST_HZ = 20, 5000


@dataclass(frozen=True)
class Options:
    run: Run
    #: As keys, not rounded.
    lowest: float
    highest: float
    max_voices: int
    min_note: float
    threshold: float

    @property
    def stock_model(self) -> Model:
        return _MODELS[self.run.preset]

    def settings(self) -> dict[str, Any]:
        limits = {"min_pitch": self.lowest, "max_pitch": self.highest}
        rest = {name: getattr(self, name) for name in ("max_voices", "min_note", "threshold")}
        return {name: round(to_hertz(key), 2) for name, key in limits.items()} | rest


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _limit(name: str, value: Any, outwards: int) -> float:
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
    return key + outwards / 2 if key is not None else float(to_keys(hertz))


def resolve_options(
    *,
    min_pitch: Any = None,
    max_pitch: Any = None,
    max_voices: Any = None,
    min_note: Any = None,
    threshold: Any = None,
    **run_options: Any,
) -> Options:
    lowest = _limit("min_pitch", "E1" if min_pitch is None else min_pitch, -1)
    highest = _limit("max_pitch", "D7" if max_pitch is None else max_pitch, 1)
    if max_pitch is None and lowest >= highest:
        highest = float(to_keys(_HIGHEST_HZ))
    if lowest >= highest:
        raise AudioBayesError("min_pitch is not below max_pitch. Swap them, or widen the range.")
    most = harmonic_peaks.MOST_NOTES
    voices = whole_number("max_voices", most if max_voices is None else max_voices, 1, most)
    if not 0 <= (shortest := _number(0.06 if min_note is None else min_note)) <= 10:
        raise AudioBayesError(
            f"min_note cannot be {min_note!r}. Give 0 to 10 seconds, such as 0.1."
        )
    if not 0 < (least := _number(DEFAULT_THRESHOLD if threshold is None else threshold)) < 1:
        raise AudioBayesError(
            f"threshold cannot be {threshold!r}. Give a probability between 0 and 1."
        )
    return Options(resolve_run(_RUNS, **run_options), lowest, highest, voices, shortest, least)
