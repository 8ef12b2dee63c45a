"""Shi et al., ICASSP 2018: block sparse Bayesian multipitch estimation."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import fft, signal

from audiobayes import fit
from audiobayes.experiments.papers import reproduction
from audiobayes.experiments.papers.reproduction import Results, new_figure
from audiobayes.experiments.scenes.cases import read_pieces
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.scope import Model
from audiobayes.jobs.pitch.paper import DICTIONARY, HERTZ, RATE, pooled_pitches, scaled_frames
from audiobayes.models.complex_parts import as_complex
from audiobayes.models.harmonic_sbl import clustered, unclustered

#: A pitch is wrong if it is off by more than this share.
_TOLERANCE = 0.05
_EXAMPLE_SNR = 5


@dataclass(frozen=True)
class _Protocol:
    draws: int = 200
    snrs: tuple[int, ...] = -5, 0, 5, 10, 15, 20, 25
    #: The authors stop a frame when it settles, which takes about this many.
    iterations: int = 70
    sampled_frames: int = 4
    sweeps: int = 1500


_QUICK = _Protocol(24, (5,), 40, 1, 8)


def _noisy(rng: np.random.Generator, clean: np.ndarray, snr_db: float) -> np.ndarray:
    spread = np.sqrt(np.mean(np.abs(clean) ** 2, 1, keepdims=True) / 10 ** (snr_db / 10) / 2)
    return clean + spread * as_complex(rng.normal(size=(*clean.shape, 2)))


def _two_tones(rng: np.random.Generator, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The authors' frames: 3 to 10 unit harmonics near 160 Hz and near 240, and their pitches."""
    pitches, number = rng.uniform(-1, 1, (draws, 2)) + np.array([160, 240]), np.arange(1, 11)
    on = number <= rng.integers(3, 11, (draws, 2, 1))
    turns = (pitches[..., None] * number)[..., None] * np.arange(DICTIONARY.samples) / RATE
    turns += rng.random((draws, 2, 10, 1))
    return (on[..., None] * np.exp(2j * np.pi * turns)).sum((1, 2)), pitches


def _recorded(rng: np.random.Generator, draws: int, data: Path) -> tuple[np.ndarray, np.ndarray]:
    """Analytic frames in which exactly two pitches sound, both on the paper's grid."""
    frames, pitches, half = [], [], DICTIONARY.samples // 2
    for piece in read_pieces(data):
        analytic = signal.hilbert(signal.resample_poly(piece.mix, RATE, piece.rate))
        for centre, true in zip((piece.times * RATE).astype(int), piece.pitches, strict=True):
            pair = len(true) == 2 and HERTZ[0] <= min(true) <= max(true) <= HERTZ[-1]
            if pair and half <= centre <= len(analytic) - half:
                frames.append(analytic[centre - half : centre + half])
                pitches.append(true)
    if not frames:
        raise SystemExit(f"{data} has no frame with two pitches of 50 to 500 Hz. Check --data.")
    chosen = rng.permutation(len(frames))[:draws]
    return np.array(frames)[chosen], np.array(pitches)[chosen]


def _harmonic_sums(y: np.ndarray) -> np.ndarray:
    """The baseline: approximate least squares, twice. Each pitch's harmonics are then taken out.

    Its number of harmonics follows the MAP rule: N log(the rest's power) + 1.5 log N for each.
    """
    length, rest, found = y.shape[1], y.copy(), np.zeros((len(y), 2))
    orders = np.arange(1, DICTIONARY.harmonics + 1)
    for turn in range(2):
        power = np.abs(fft.fft(rest, DICTIONARY.size))[:, DICTIONARY.bins] ** 2 / length
        total = (np.abs(rest) ** 2).sum(1)[:, None, None]
        left = np.maximum(total - power.cumsum(2), 1e-3 * total)
        costs = length * np.log(left) + 1.5 * orders * np.log(length)
        for frame, cost in enumerate(costs):
            pitch, last = np.unravel_index(cost.argmin(), cost.shape)
            turns = np.outer(np.arange(length), HERTZ[pitch] * orders[: last + 1]) / RATE
            atoms = np.exp(2j * np.pi * turns)
            rest[frame] -= atoms @ np.linalg.lstsq(atoms, rest[frame])[0]
            found[frame, turn] = HERTZ[pitch]
    return found


def _near(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(found / truth - 1) <= _TOLERANCE


def _right(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """How many of each frame's two pitches are found, under the better pairing."""
    return np.maximum(_near(found, truth).sum(1), _near(found[:, ::-1], truth).sum(1))


def _outcomes(found: np.ndarray, truth: np.ndarray) -> list[float]:
    """The percentage of frames with both pitches, and of those with a wrong one at 1/2 or 1/3."""
    wrong = ~_near(found[:, :, None], truth[:, None]).any(2)
    below = _near(found[:, :, None, None], truth[:, None, :, None] / [2, 3]).any((2, 3))
    return [100 * np.mean(_right(found, truth) == 2), 100 * np.mean(np.any(wrong & below, axis=1))]


def reproduce(results: Results, data: Path | None, quick: bool) -> None:
    """Shi et al.'s error against SNR, with and without clustering, and their sub-octave example."""
    protocol, rng = _QUICK if quick else _Protocol(), np.random.default_rng(0)
    clean, truth = _recorded(rng, protocol.draws, data) if data else _two_tones(rng, protocol.draws)
    frames = {snr: _noisy(rng, clean, snr) for snr in protocol.snrs}
    fits: dict[str, list[FitInfo]] = defaultdict(list)
    figure, (curves, *examples) = new_figure(1, 3)

    def strongest(model: Model, y: np.ndarray) -> np.ndarray:
        fitted = fit(model, scaled_frames(y)[0], iterations=protocol.iterations)
        fits[f"VB, {model.__name__}"].append(fitted.info)
        if y is frames[_EXAMPLE_SNR]:
            each, energy = examples[model is unclustered], fitted.mean["output"]
            each.plot(HERTZ, (energy / energy.sum(1, keepdims=True)).mean(0))
            title = f"{model.__name__}, at {_EXAMPLE_SNR} dB"
            each.set(title=title, xlabel="pitch, Hz", ylabel="mean share of the energy")
        return pooled_pitches(fitted.mean["output"])[0][:, :2]

    methods: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "with clustering": partial(strongest, clustered),
        "without": partial(strongest, unclustered),
        "harmonic summation": _harmonic_sums,
    }
    found = {name: {snr: f(y) for snr, y in frames.items()} for name, f in methods.items()}
    rows = ((n, [100 - 50 * _right(x, truth).mean() for x in f.values()]) for n, f in found.items())
    columns = [f"{snr} dB" for snr in protocol.snrs]
    for name, errors in results.table("Wrong pitches, %", columns, rows, 1).items():
        curves.plot(protocol.snrs, errors, "o-", label=name)
    curves.set(xlabel="SNR, dB", ylabel="wrong pitches, %", ylim=(0, None))
    curves.legend()
    results.figure("errors", figure)
    outcomes = ((name, _outcomes(each[_EXAMPLE_SNR], truth)) for name, each in found.items())
    results.table(f"Frames at {_EXAMPLE_SNR} dB, %", ("both right", "a sub-octave"), outcomes, 1)

    few = scaled_frames(frames[_EXAMPLE_SNR][: protocol.sampled_frames])[0]
    sampled = fit(clustered, few, method="gibbs", iterations=protocol.sweeps)
    results.convergence(fits | {"Gibbs on a few frames, 2 chains": [sampled.info]})


def main(arguments: Sequence[str] | None = None) -> Results:
    data = "folders with mono mix.flac and pitch.txt; frames with two pitches are used"
    return reproduction.run(reproduce, "harmonic_sbl", data, arguments)


if __name__ == "__main__":
    main()
