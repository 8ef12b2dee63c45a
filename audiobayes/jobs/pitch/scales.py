"""Hertz, MIDI keys (not rounded) and note names."""

import re
from typing import Any

import numpy as np

_NAMES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
_ACCIDENTALS = {"": 0, "#": 1, "♯": 1, "b": -1, "♭": -1}


def to_hertz(keys: Any) -> Any:
    return 440 * 2 ** ((keys - 69) / 12)


def to_keys(hertz: Any) -> Any:
    return 69 + 12 * np.log2(hertz / 440)


def name_of(key: int) -> str:
    """Middle C, key 60, is C4."""
    return f"{_NAMES[key % 12]}{key // 12 - 1}"


def key_named(name: str) -> int | None:
    if not (parts := re.fullmatch(r"([A-Ga-g])([#♯b♭]?)(-?\d)", name.strip())):
        return None
    return _NAMES.index(parts[1].upper()) + _ACCIDENTALS[parts[2]] + 12 * (int(parts[3]) + 1)
