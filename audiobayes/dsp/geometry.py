"""An array's positions, and the directions that it can tell apart."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.io.mics_file import read_positions

SPEED_OF_SOUND = 343.0
#: In metres: the closest two microphones, and the smallest and the widest array.
_CLOSEST, _SMALLEST, _WIDEST = 1e-5, 3e-3, 2.0


def checked_positions(mics: Any) -> np.ndarray:
    """(microphones, 3), from a file or from rows of two or three numbers."""
    if isinstance(mics, str | os.PathLike):
        name, positions = str(mics), read_positions(Path(mics))
    else:
        try:
            name, positions = "mics", np.array(mics, float)
        except (TypeError, ValueError):
            positions = np.zeros(0)
        if positions.ndim != 2 or positions.shape[1] not in (2, 3):
            raise AudioBayesError("mics must be a file, or a row of x, y, z for each channel.")
        positions = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
    if len(positions) < 2 or not np.isfinite(positions).all():
        raise AudioBayesError(f"{name} needs finite positions for two or more microphones.")
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    if len(same := np.argwhere(np.triu(distances < _CLOSEST * distances.max() + 1e-12, 1))):
        raise AudioBayesError(
            f"Microphones {same[0, 0] + 1} and {same[0, 1] + 1} have the same position in {name}. "
            "Give each its own."
        )
    if not _SMALLEST <= distances.max() <= _WIDEST:
        raise AudioBayesError(
            f"The array in {name} is {distances.max():g} m across, which suggests the wrong unit. "
            "Give metres, or put the unit in the header, as in `x (cm)`. For microphones that are "
            f"really over {_WIDEST:g} m apart, leave the positions out."
        )
    return positions


def to_angles(units: np.ndarray) -> np.ndarray:
    """(..., 2): azimuth from 0 to 360 degrees, and elevation."""
    azimuth = np.round(np.degrees(np.arctan2(units[..., 1], units[..., 0])), 6) % 360
    return np.stack([azimuth, np.degrees(np.arcsin(np.clip(units[..., 2], -1, 1)))], axis=-1)


def to_units(angles: np.ndarray) -> np.ndarray:
    """The inverse of `to_angles`."""
    azimuth, elevation = np.moveaxis(np.radians(angles), -1, 0)
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def _towards(axis: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """Of an axis and its opposite, the one that is positive along the first coordinate it has."""
    return axis * next(np.sign(axis[at]) for at in order if abs(axis[at]) > 1e-3)


class Geometry:
    def __init__(self, positions: np.ndarray) -> None:
        self.positions = positions - positions.mean(0)
        _, extents, axes = np.linalg.svd(self.positions)
        #: 1 for a line, 2 for a flat array and 3 for a solid one.
        self.dimensions = int((extents > 0.02 * extents[0]).sum())
        if self.dimensions == 1:  # report the level side, to the left of the line
            along = _towards(axes[0], (0, 1, 2))
            side = (
                np.cross([0, 0, 1], along) if abs(along[2]) < 0.99 else np.cross([0, 1, 0], along)
            )
            self.axes = np.array([along, side / np.linalg.norm(side)])
        else:  # report the upper side
            self.axes = np.array([*axes[:2], _towards(axes[2], (2, 1, 0))])

    @property
    def ambiguity(self) -> str | None:
        if self.dimensions == 1:
            return (
                "A line of microphones hears only the angle to its axis, so each source may lie at "
                "its mirror direction, or anywhere else round the line."
            )
        if self.dimensions == 2:
            return "A flat array cannot tell a direction from its mirror image on the other side."
        return None

    @cached_property
    def spacings(self) -> np.ndarray:
        """Between each two microphones, in seconds."""
        return np.linalg.norm(self.positions[:, None] - self.positions, axis=2) / SPEED_OF_SOUND

    def grid(self, count: int) -> np.ndarray:
        """Even unit vectors over half a circle, a hemisphere or the sphere."""
        if self.dimensions == 1:
            angles = np.linspace(0, np.pi, min(count, 361))
            return np.stack([np.cos(angles), np.sin(angles)], axis=1) @ self.axes
        height = 1 - (np.arange(count) + 0.5) / count * (self.dimensions - 1)
        turn, radius = np.arange(count) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
        return np.stack([radius * np.cos(turn), radius * np.sin(turn), height], axis=1) @ self.axes

    def lifted(self, parts: np.ndarray) -> np.ndarray:
        """The unit vectors, on the reported side, nearest to these parts along the array's axes."""
        if self.dimensions < 3:
            parts = np.c_[parts, np.sqrt(np.maximum(1 - (parts**2).sum(1), 0))]
        return parts / np.linalg.norm(parts, axis=1, keepdims=True) @ self.axes

    def delays(self, units: np.ndarray) -> np.ndarray:
        """(directions, microphones) in seconds. A microphone nearer to the source leads."""
        return -units @ self.positions.T / SPEED_OF_SOUND


def steering(hertz: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """(bins, microphones, directions)"""
    angles = np.float32(-2 * np.pi * hertz[:, None, None] * delays.T)
    return np.cos(angles) + 1j * np.sin(angles)


def matrix_power(matrices: np.ndarray, power: float, least: float = 0.0) -> np.ndarray:
    """Of Hermitian matrices, whose eigenvalues are first raised by `least`."""
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors * (np.maximum(values, 0) + least)[..., None, :] ** power
    return scaled @ vectors.conj().swapaxes(-1, -2)


def diffuse_field(hertz: np.ndarray, spacings: np.ndarray, power: float = 1.0) -> np.ndarray:
    """A power of the (bins, M, M) coherence of sound from everywhere, with sensor noise."""
    return matrix_power(np.sinc(2 * hertz[:, None, None] * spacings), power, least=0.03)
