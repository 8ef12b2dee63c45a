"""Find mains hum and rebuild it, so that it can be subtracted. Front end, not inference.

Hum is Σ_h Re(a_h g(t) exp(i h θ(t))): harmonics with fixed amplitudes that share one slowly
wandering gain and phase, and that may start or stop. Each frame counts inversely to what else is
sounding at that harmonic. So the pauses decide, and a note off the mains grid is left alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage

from audiobayes.dsp.runs import likeliest_path
from audiobayes.dsp.transforms import overlap_add

_MAINS = (50.0, 60.0)
#: The nearest tempered notes lie 1 Hz or more from either.
_MOST_OFF_HZ = 0.4
_SEARCHED_HARMONICS = 12
_HIGHEST_HZ = 5000
#: Frames last twice this: five periods of 50 Hz and six of 60, so harmonics do not mix.
_HOP_SECONDS = 0.05
_FEWEST_FRAMES, _DRIFT_FRAMES = 24, 10
#: How far a line must stand above its surroundings, in power, to count as evidence of hum, and
#: to join hum that other lines have proved.
_CLEAR, _MEMBER = 4.0, 1.5
#: The clear lines' excesses over `_CLEAR` must multiply to this. Drum loops reach about 2.
_PROOF = 3.0
#: Relative to the chunk's power.
_FAINTEST = 1e-7
#: The spread, per frame, of the phase's second difference and of the log gain's first.
_PHASE_WANDER, _GAIN_WANDER = 2e-3, 1e-2
#: What it costs, in nats, for the hum to start or to stop.
_SWITCH = 20.0


@dataclass(frozen=True)
class Hum:
    hertz: float
    harmonics: int
    #: (channels, samples)
    wave: np.ndarray
    #: (channels, harmonics): the complex amplitudes at its end; and their frequencies there.
    last: np.ndarray
    last_hertz: np.ndarray

    def continued(self, samples: int, rate: int) -> np.ndarray:
        turns = np.outer(self.last_hertz, np.arange(samples) / rate)
        return (self.last @ _turned(2 * np.pi * turns)).real


def _turned(angles: np.ndarray) -> np.ndarray:
    """exp(i angles), in single precision once the whole turns are taken out."""
    rest = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(np.float32)
    return np.cos(rest) + 1j * np.sin(rest)


class _Frames:
    """Hann frames of the audio, from which harmonics are read. Frame t is centred on hop · t."""

    def __init__(self, audio: np.ndarray, sounding: np.ndarray, rate: int) -> None:
        self.rate, self.samples = rate, audio.shape[1]
        self.hop = hop = round(_HOP_SECONDS * rate)
        edges = hop, hop + -self.samples % hop
        padded = np.pad(audio.astype(np.float32), ((0, 0), edges))
        self.frames = np.ascontiguousarray(sliding_window_view(padded, 2 * hop, axis=1)[:, ::hop])
        full = np.pad(sounding, edges).reshape(-1, hop).min(axis=1)
        #: Frames that reach into silence or past an end hold only part of the hum.
        self.whole = full[:-1] & full[1:]
        self.times = np.arange(len(self.whole)) * hop / rate

    def _waves(self, hertz: np.ndarray) -> np.ndarray:
        """(2 hop, 2 harmonics): windowed cosines and negated sines, interleaved."""
        offsets = np.arange(-self.hop, self.hop)[:, None]
        window = np.cos(np.pi * offsets / (2 * self.hop)) ** 2
        angles = (-2 * np.pi / self.rate * offsets * hertz).astype(np.float32)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), -1)
        return waves * window.astype(np.float32)

    def read(self, hertz: np.ndarray) -> np.ndarray:
        """(channels, frames, harmonics): complex amplitudes, with the carriers' phase taken out."""
        amplitudes = (self.frames @ self._waves(hertz)).view(np.complex64) * (2 / self.hop)
        return amplitudes * _turned(-2 * np.pi * np.outer(self.times, hertz))

    def build(self, amplitudes: np.ndarray, hertz: np.ndarray) -> np.ndarray:
        """The inverse of `read`, for amplitudes that change slowly."""
        turned = amplitudes * _turned(2 * np.pi * np.outer(self.times, hertz))
        pairs = np.ascontiguousarray(turned, np.complex64).view(np.float32)
        frames = pairs @ self._waves(hertz).T
        return overlap_add(frames, frames.shape[-1] // 2)[:, : self.samples]

    def weights(self, rest: np.ndarray) -> np.ndarray:
        """(frames, harmonics): the precision of whatever is not hum, from five frames around."""
        whole = self.whole[:, None]

        def around(values: np.ndarray) -> np.ndarray:
            return ndimage.correlate1d(values, np.ones(5), axis=0, mode="constant")

        counts = np.maximum(around(whole.astype(np.float32)), 1)
        power = around(whole * (rest.real**2 + rest.imag**2).mean(0)) / counts
        # Without a floor, a few lucky frames would outvote all others.
        ordered = np.sort(np.ascontiguousarray(power[self.whole].T))
        return whole / (power + ordered[:, ordered.shape[1] // 10] / 2 + 1e-12)

    def prominence(
        self, amplitudes: np.ndarray, weights: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """How far each harmonic stands out at (candidates, harmonics) offsets in Hz.

        It is set against the highest peak on its quieter side. A note may lie on one side, while
        a sequenced loop makes a comb of lines on both.
        """
        size, group = 2048, 8
        step = self.rate / self.hop / size
        spectra = fft.fft((weights * amplitudes).astype(np.complex64).swapaxes(1, 2), size)
        power = fft.fftshift((np.abs(spectra) ** 2).sum(0), 1)
        rows, centre = np.arange(len(power)), size // 2 + np.round(offsets / step).astype(int)
        # A side is 4 Hz wide, and starts past the line's own main lobe.
        gap = round(max(0.55, 2 / (self.whole.sum() * _HOP_SECONDS)) / (step * group))
        width = round(4 / (step * group))
        grouped = reduce(np.maximum, (power[:, at::group] for at in range(group)))
        peaks = ndimage.maximum_filter1d(np.pad(grouped, ((0, 0), (width, width))), width)
        starts = centre // group + width // 2
        below, above = (peaks[rows, starts + at] for at in (1 - gap, width + gap))
        # In a synthetic signal even rounding errors and leakage make sharp lines.
        faintest = _FAINTEST * weights.sum(0) ** 2
        return power[rows, centre] / np.maximum(np.minimum(below, above), faintest)


def _detect(frames: _Frames) -> float | None:
    """The mains frequency, if its harmonics stand out."""
    shifts = np.linspace(-_MOST_OFF_HZ, _MOST_OFF_HZ, 201)
    best_score, best = 0.0, None
    for mains in _MAINS:
        orders = np.arange(1, min(_SEARCHED_HARMONICS, int(0.45 * frames.rate / mains)) + 1)
        amplitudes = frames.read(mains * orders)
        heights = frames.prominence(
            amplitudes, frames.weights(amplitudes), np.outer(shifts, orders)
        )
        scores = np.log(np.maximum(heights / _MEMBER, 1)).sum(1)
        at = scores.argmax()
        clear = heights[at] > _CLEAR
        if np.prod(heights[at, clear] / _CLEAR) < _PROOF:
            continue
        lines = orders[clear]
        # A tone that lasts the whole chunk may sit on the grid by chance, but it has lines only at
        # multiples of its own pitch. Rectified hum has them at multiples of two.
        is_hum = np.gcd.reduce(lines) <= 2 and (lines[0] <= 3 or len(lines) >= 4)
        if is_hum and scores[at] > best_score:
            best_score, best = scores[at], float(mains + shifts[at])
    return best


def _smoothed(
    path: np.ndarray, slope: np.ndarray, curvature: np.ndarray, order: int, wander: float
) -> np.ndarray:
    """One Gauss-Newton step of a path whose `order`-th differences are Normal(0, wander)."""
    stencil, rows = np.diff(np.eye(order + 1), order)[:, 0] / wander, np.ones(len(path) - order)
    bands = np.zeros((order + 1, len(path)))
    for lag in range(order + 1):
        bands[lag, : len(path) - lag] = np.convolve(
            rows, stencil[lag:] * stencil[: order + 1 - lag]
        )
    bands[0] += curvature + 1e-3
    return linalg.solveh_banded(bands, slope + curvature * path, lower=True)


def _is_note(strength: np.ndarray) -> np.ndarray:
    """Loud lines that tower over their neighbours: a held note's overtones, on the grid by chance.

    The first three harmonics of real hum can do that too, so they never count.
    """
    padded = np.pad(strength, 2)
    neighbours = np.max([padded[at : at + len(strength)] for at in (0, 1, 3, 4)], axis=0)
    towers = strength > np.maximum(8 * neighbours, strength[:3].max() / 30)
    return towers & (np.arange(len(strength)) >= 3)


class _Track(NamedTuple):
    phase: np.ndarray
    log_gain: np.ndarray
    #: The hum's part of the first few harmonics. Those that do not stand out are zero.
    fitted: np.ndarray


def _refined(frames: _Frames, observed: np.ndarray, track: _Track, counts: Sequence[int]) -> _Track:
    """A round for each of `counts`: fit that many harmonics, then the course that they share."""
    phase, log_gain, fitted = track
    for count in counts:
        seen = observed[..., :count]
        orders = np.arange(1, seen.shape[-1] + 1)
        known = np.pad(fitted, ((0, 0), (0, 0), (0, len(orders) - fitted.shape[-1])))
        weights = frames.weights(seen - known)
        course = np.exp(log_gain).astype(np.float32)[:, None] * _turned(np.outer(phase, orders))
        aligned = seen * course.conj()
        fixed = (weights * aligned).sum(1) / (weights * np.abs(course) ** 2).sum(0)
        heights = frames.prominence(aligned, frames.weights(seen), np.zeros((1, len(orders))))[0]
        kept = (heights > _MEMBER) & ~_is_note((np.abs(fixed) ** 2).sum(0))
        fitted = (kept * fixed)[:, None] * course
        match = 2 * weights * ((seen - fitted) * fitted.conj()).mean(0)
        strength = 2 * weights * (np.abs(fitted) ** 2).mean(0)
        phase = _smoothed(phase, match.imag @ orders, strength @ orders**2, 2, _PHASE_WANDER)
        log_gain = _smoothed(log_gain, match.real.sum(1), strength.sum(1), 1, _GAIN_WANDER)
        log_gain = np.clip(log_gain, -3, 3)
    return _Track(phase, log_gain, fitted)


def _unwrapped_phase(frames: _Frames, observed: np.ndarray) -> np.ndarray:
    """The phase of the clearest low harmonic, followed through any number of turns."""
    low = observed[..., :3]
    weights = frames.weights(low)
    best = frames.prominence(low, weights, np.zeros((1, 3)))[0].argmax()
    line = low[..., best] * weights[:, best]
    smooth = np.convolve(line[np.abs(line).sum(1).argmax()], np.hanning(15), mode="same")
    return np.unwrap(np.angle(smooth)) / (best + 1)


def _fit(frames: _Frames, observed: np.ndarray) -> np.ndarray:
    """The hum's part of the observed amplitudes."""

    def log_precision(track: _Track) -> float:
        rest = observed[..., : track.fitted.shape[-1]] - track.fitted
        return np.log(frames.weights(rest)[frames.whole]).sum()

    # A steady start suits faint hum, and an unwrapped one a drift. Low harmonics lock the phase
    # first, since a drift moves harmonic h by h times as much.
    still, every = np.zeros(len(frames.whole)), observed.shape[-1]
    tracks = [
        _refined(frames, observed, _Track(phase, still, observed[..., :0]), (3, 3, 6, 12, 12))
        for phase in (still, _unwrapped_phase(frames, observed))
    ]
    return _refined(
        frames, observed, max(tracks, key=log_precision), (min(24, every), every, every)
    ).fitted


def _heard(frames: _Frames, observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """(frames,): where the hum is on. Next to a change it counts as off, so no tone is added."""
    weights = np.maximum(frames.weights(observed), frames.weights(observed - fitted))
    without, beside = (np.abs(each) ** 2 for each in (observed, observed - fitted))
    evidence = np.log((1 + weights * without.mean(0)) / (1 + weights * beside.mean(0))).sum(1)
    return ndimage.minimum_filter1d(likeliest_path(evidence, _SWITCH), 3)


def find_hum(audio: np.ndarray, sounding: np.ndarray, rate: int) -> Hum | None:
    """The hum in (channels, samples) of about unit power.

    `sounding` marks the samples that are not digital silence.
    """
    frames = _Frames(audio, sounding, rate)
    hertz = _detect(frames) if frames.whole.sum() >= _FEWEST_FRAMES else None
    if hertz is None:
        return None
    orders = np.arange(1, int(min(_HIGHEST_HZ, 0.49 * rate) / hertz) + 1)
    observed = frames.read(hertz * orders)
    fitted = _fit(frames, observed)
    if not (heard := _heard(frames, observed, fitted)).all():
        frames.whole &= heard
        if frames.whole.sum() < _FEWEST_FRAMES:
            return None
        fitted = heard[:, None] * _fit(frames, observed)
    present = fitted.any(axis=(0, 1))
    if not present.any():
        return None
    fitted, orders = fitted[..., present], orders[present]
    wave = sounding * frames.build(fitted, hertz * orders)
    # The last frames reach past the end. The phase's slope before them gives the drift.
    end, before = fitted[:, -3], fitted[:, -3 - _DRIFT_FRAMES]
    drift = np.angle(np.vdot(before[:, 0], end[:, 0])) / (2 * np.pi * frames.times[_DRIFT_FRAMES])
    drift *= orders / orders[0]
    turns = hertz * orders * frames.samples / rate + drift * (
        frames.samples / rate - frames.times[-3]
    )
    return Hum(hertz, len(orders), wave, end * _turned(2 * np.pi * turns), hertz * orders + drift)
