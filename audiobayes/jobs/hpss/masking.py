"""What the presets of `hpss` share: a chunk's spectra, and its stems under a mask."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.dsp.silence import Sound, levelled
from audiobayes.dsp.transforms import Transform
from audiobayes.inference.scope import Arrays
from audiobayes.jobs import draws
from audiobayes.jobs.base import Rendered
from audiobayes.jobs.coefficients import Coefficients
from audiobayes.jobs.hpss.tuning import FEWEST_FRAMES, FEWEST_SECONDS


class Spectra(NamedTuple):
    transform: Transform
    sound: Sound
    coefficients: Coefficients
    #: (frames, bins): the mean over the channels.
    power: np.ndarray
    #: (frames,): False in silence.
    live: np.ndarray


def _power(cells: Any) -> tuple[Any]:
    return ((abs(cells) ** 2).mean(0),)


def spectra_of(chunk: Chunk, transform: Transform, rate: int) -> Spectra | None:
    """None if too little sounds."""
    if chunk.audio.shape[1] < FEWEST_SECONDS * rate or not (sound := levelled(chunk.audio, rate)):
        return None
    coefficients = Coefficients(transform, sound.audio)
    (power,) = coefficients.read(_power)
    live = power.mean(1) > 1e-9 * power.mean()
    return (
        Spectra(transform, sound, coefficients, power, live)
        if live.sum() >= FEWEST_FRAMES
        else None
    )


def unsplit(chunk: Chunk, carry: Any, residual: bool = False) -> Rendered:
    others = {name: 0 * chunk.audio for name in ("percussive", "residual")[: 1 + residual]}
    return Rendered({"harmonic": chunk.audio} | others, carry)


def masked(
    chunk: Chunk,
    spectra: Spectra,
    share: np.ndarray,
    given: Callable[[Arrays], tuple[np.ndarray, np.ndarray]],
    carry: Any = None,
    bases: Any = None,
    splits: Any = (),
) -> Rendered:
    """`share` is the percussive part of each (frame, bin), and `bases` its (hertz, powers).

    `given(a draw)` is how much more of a cell is then percussive, and that part's variance.
    `splits` is each chain's own share, if they have found different modes.
    """
    sound, transform = spectra.sound, spectra.transform
    level = sound.sounding * np.float64(sound.scale)
    percussive = level * spectra.coefficients.filtered(share)

    def vary(drawn: Arrays, rng: np.random.Generator) -> Stems:
        (more, variance), x = given(drawn), spectra.coefficients.cells
        cells = draws.gaussian(rng, variance, x)
        if more.any():
            cells += more * x
        cells[:, ~spectra.live] = 0
        wave = draws.resynthesised(transform, cells, len(level)) * level
        return {"harmonic": -wave, "percussive": wave}

    stems = {"harmonic": chunk.audio - percussive, "percussive": percussive}
    return Rendered(stems, carry, (spectra, share, bases, splits), vary)
