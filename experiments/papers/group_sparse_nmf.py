"""Chien and Hsieh, "Bayesian group sparse learning for music source separation"."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from audiobayes import samples
from audiobayes.dsp.transforms import STFT
from audiobayes.experiments.papers import reproduction
from audiobayes.experiments.papers.group_sparse_baselines import METHODS, Parts
from audiobayes.experiments.papers.reproduction import Results, Row, new_figure
from audiobayes.experiments.scenes.cases import Case, made_music, read_cases
from audiobayes.inference.fitting import Settings
from audiobayes.inference.recipes.group_sparse_nmf_start import centres, solo_frames
from audiobayes.jobs.hpss.paper import segmented

_LSM = "BGS-NMF, LSM"
_STARTS = "detected", "true"


@dataclass(frozen=True)
class _Protocol:
    window: int = 1024
    segment_seconds: float = 3
    run: Settings = Settings("gibbs", 1, 1000)  # noqa: RUF009
    #: Shared and individual bases: the paper's, and then others.
    bases: tuple[tuple[int, int], ...] = (15, 10), (5, 10), (30, 10), (15, 3), (15, 20)


_QUICK = _Protocol(128, 0.5, Settings("gibbs", 1, 40), ((3, 3), (1, 3)))


def _like_theirs(segments: int, seconds: float) -> Case:
    """One bar of drums repeats, under three-note chords whose notes are new in each segment."""
    rng, length = np.random.default_rng(0), round(seconds * samples.RATE / 3)
    keys = rng.permutation(np.arange(52, 88))[: 6 * segments].reshape(segments, 6)
    chords = np.array([rng.choice(own, 3, replace=False) for own in keys.repeat(3, axis=0)])
    time, number = np.arange(length) / samples.RATE, np.arange(1, 6)[:, None]
    turns = 440 * 2 ** ((chords[..., None, None] - 69) / 12) * number * time
    notes = np.ravel((np.sin(2 * np.pi * turns) / number).sum((1, 2)) * np.exp(-1.5 * time))
    drums = np.resize(samples.load("drums")[: 3 * length // 2], len(notes))
    return Case("like theirs", samples.RATE, notes + samples.at_snr(drums, notes, 0), notes)


class _Mixture:
    @classmethod
    def of(cls, case: Case, protocol: _Protocol) -> "_Mixture":
        transform = STFT.hann(protocol.window // 2, protocol.window)
        length = round(protocol.segment_seconds * case.rate / transform.hop)
        spectra = np.abs(transform.forward(np.array([case.mix, case.mix - case.truth, case.truth])))
        if spectra.shape[1] < length:
            raise SystemExit(
                f"{case.name} is too short. Give {protocol.segment_seconds} s or more."
            )
        return cls(spectra, length)

    @classmethod
    def drawn(cls, like: "_Mixture", bases: tuple[int, int]) -> "_Mixture":
        """From eqs. 9 to 14, with sparse bases, and noise 20 dB under a cell's mean."""
        rng, (segments, bins, length) = np.random.default_rng(0), like.x.shape
        shared, own = (
            rng.gamma(0.2, size=(bases[0], bins)),
            rng.gamma(0.2, size=(segments, bases[1], bins)),
        )
        beats, notes = (
            rng.exponential(rng.exponential(size=(segments, 1, count)), (segments, length, count))
            for count in bases
        )
        parts = np.array([beats @ shared, notes @ own]).reshape(2, -1, bins)
        mix = np.abs(rng.normal(parts.sum(0), 0.2 * parts.mean()))
        return cls(np.array([mix, *parts]), length)

    def __init__(self, spectra: np.ndarray, length: int) -> None:
        """Of (frames, bins) of the mixture, the rhythm and the harmony, in segments of `length`."""
        frames = spectra.shape[1] // length * length
        spectra = spectra[:, :frames] / spectra[0].mean() + 1e-4
        live = np.ones(frames, bool)
        self.x, *self.truths = (
            np.asarray(segmented(each, live, length, frames).magnitudes) for each in spectra
        )
        #: Frames of each source alone: as the paper finds them, or a segment of the truth.
        self.solos = {"detected": solo_frames(spectra[0]), "true": list(spectra[1:, :length])}

    def split(self, method: str, start: str, bases: tuple[int, int], run: Settings) -> Parts:
        rng = np.random.default_rng(run.seed)
        shared, own = (centres(*each, rng) for each in zip(self.solos[start], bases, strict=True))
        return METHODS[method](self.x, shared, own, run)

    def ratios(self, parts: Sequence[np.ndarray]) -> list[float]:
        """The paper's "SIR" of the rhythm and of the harmony: an SNR between magnitudes."""
        return [samples.snr_db(*pair) for pair in zip(self.truths, parts, strict=True)]


def _methods(mixtures: list[_Mixture], protocol: _Protocol) -> Iterator[Row]:
    yield "half the mixture", np.mean([m.ratios([m.x / 2] * 2) * 2 for m in mixtures], axis=0)
    for method in METHODS:
        found = [
            [m.ratios(m.split(method, s, protocol.bases[0], protocol.run)[:2]) for s in _STARTS]
            for m in mixtures
        ]
        yield method, np.mean(found, axis=0).ravel()


def _bases(mixture: _Mixture, protocol: _Protocol) -> Iterator[Row]:
    for bases in protocol.bases:
        found = [mixture.ratios(mixture.split(_LSM, s, bases, protocol.run)[:2]) for s in _STARTS]
        yield "{} shared, {} individual".format(*bases), np.ravel(found).tolist()


def _draw(results: Results, mixture: _Mixture, parts: Parts) -> None:
    figure, axes = new_figure(2, 2, sharex=True, sharey=True)
    titles = "true rhythm", "true harmony", "rhythm by LSM", "harmony by LSM"
    for each, title, cells in zip(axes, titles, (*mixture.truths, *parts[:2]), strict=True):
        levels = 20 * np.log10(np.concatenate(cells, axis=1) + 1e-9)
        each.imshow(levels, origin="lower", aspect="auto", vmin=-30, vmax=30, cmap="magma")
        each.set(title=title, xlabel="frame", ylabel="bin")
    results.figure("spectrograms", figure)


def _draw_bars(results: Results, name: str, table: dict[str, Sequence[float]]) -> None:
    figure, axes = new_figure(1, 2, sharex=True, sharey=True)
    places, values = np.arange(len(table)), np.array(list(table.values())).reshape(-1, 2, 2)
    for each, start, both in zip(axes, _STARTS, values.transpose(1, 2, 0), strict=True):
        each.barh(places - 0.2, both[0], 0.4, label="rhythmic")
        each.barh(places + 0.2, both[1], 0.4, label="harmonic")
        each.set(title=f"started from {start} solos", xlabel="SIR, dB", ylim=(len(table), -1))
    axes[0].set_yticks(places, list(table))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    results.figure(name, figure)


def reproduce(results: Results, data: Path | None, quick: bool) -> None:
    """Chien and Hsieh's table of five NMFs, and the effect of the number of bases."""
    protocol = _QUICK if quick else _Protocol()
    cases = read_cases(data, "harmonic") if data else made_music()
    if quick:
        cases = [replace(c, mix=c.mix[: c.rate], truth=c.truth[: c.rate]) for c in cases[:1]]
    mixtures = [_Mixture.of(case, protocol) for case in cases]
    columns = [f"{start} solos: {part}" for start in _STARTS for part in ("rhythmic", "harmonic")]
    table = results.table("Mean SIR, dB", columns, _methods(mixtures, protocol))
    _draw_bars(results, "methods", table)
    theirs = _Mixture.of(_like_theirs(2 if quick else 4, protocol.segment_seconds), protocol)
    drawn = _Mixture.drawn(theirs, protocol.bases[0])
    results.table("On music like theirs: SIR, dB", columns, _methods([theirs], protocol))
    results.table("On data drawn from the model: SIR, dB", columns, _methods([drawn], protocol))
    shortest = min(mixtures, key=lambda mixture: mixture.x.size)
    title = f"LSM on {cases[mixtures.index(shortest)].name}: SIR, dB"
    _draw_bars(results, "bases", results.table(title, columns, _bases(shortest, protocol)))
    parts = shortest.split(_LSM, "detected", protocol.bases[0], replace(protocol.run, chains=4))
    _draw(results, shortest, parts)
    pooled = [
        (
            "one chain",
            shortest.ratios(shortest.split(_LSM, "detected", protocol.bases[0], protocol.run)[:2]),
        )
    ]
    pooled.append(("four chains from separate starts", shortest.ratios(parts[:2])))
    results.table("Pooling: SIR, dB", ("rhythmic", "harmonic"), pooled)
    results.convergence({"LSM, 4 chains": [parts.info] if parts.info else []})


def main(arguments: Sequence[str] | None = None) -> Results:
    data = "folders with mono mix.flac and harmonic.flac"
    return reproduction.run(reproduce, "group_sparse_nmf", data, arguments)


if __name__ == "__main__":
    main()
