"""Five jobs behind one interface, for the benchmark: their cases and their scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import audiobayes
from audiobayes import samples
from audiobayes.experiments.benchmarks.peers import PEERS
from audiobayes.experiments.scenes import arrays as array_scenes
from audiobayes.experiments.scenes import cases
from audiobayes.experiments.scoring import frame_f, sdr, stems_snr

#: What is scored of each job's result. Its peer returns the same.
_OUTPUTS: dict[str, Callable[[Any], Any]] = {
    "denoise": lambda result: result.clean,
    "hpss": lambda result: result.harmonic,
    "enhance": lambda result: result.voice[None],
    "separate": lambda result: result.sources,
    "pitch": lambda result: (result.times, result.frequencies),
}
JOBS = tuple(_OUTPUTS)


@dataclass(frozen=True)
class Task:
    job: str
    name: str
    mix: np.ndarray
    rate: int
    score: Callable[[Any], float]
    #: Our job's keywords.
    options: dict[str, Any] = field(default_factory=dict)
    #: The microphone at which the peer gives its result.
    peer_reference: int = 0

    @property
    def seconds(self) -> float:
        return self.mix.shape[-1] / self.rate

    @property
    def peer_arguments(self) -> list[int]:
        return [self.options["sources"]] if "sources" in self.options else []

    def ours(self, **options: Any) -> Any:
        job = getattr(audiobayes, self.job)
        return _OUTPUTS[self.job](job(self.mix, self.rate, quiet=True, **self.options, **options))

    def theirs(self) -> Any:
        mix = np.roll(self.mix, -self.peer_reference, axis=0)
        return PEERS[self.job].run(mix, self.rate, *self.peer_arguments)


def _denoise(data: Path | None) -> Iterator[Task]:
    for case in cases.read_cases(data, "clean") if data else cases.made_denoising_cases():
        yield Task("denoise", case.name, case.mix, case.rate, partial(samples.snr_db, case.truth))


def _hpss(data: Path | None) -> Iterator[Task]:
    for case in cases.read_cases(data, "harmonic") if data else cases.made_music():
        yield Task("hpss", case.name, case.mix, case.rate, partial(stems_snr, case))


def _best_voice(case: cases.Case, voices: np.ndarray) -> float:
    return max(sdr(image, voice) for image in case.truth for voice in voices)


def _enhance(data: Path | None) -> Iterator[Task]:
    """The peer is helped: it is told the best microphone, and the best of its outputs counts."""
    for case in cases.read_arrays(data) if data else cases.made_arrays():
        score, best = partial(_best_voice, case), cases.best_microphone(case)
        yield Task("enhance", case.name, case.mix, case.rate, score, peer_reference=best)


def _separate(data: Path | None) -> Iterator[Task]:
    for scene in array_scenes.read_scenes(data) if data else array_scenes.made_scenes():
        score, given = partial(sdr, scene.sources), {"sources": len(scene.sources)}
        yield Task(
            "separate", scene.name, scene.mix, scene.rate, score, given | {"mics": scene.mics}
        )


def _pitch(data: Path | None) -> Iterator[Task]:
    for piece in cases.read_pieces(data) if data else [cases.made_chords()]:
        score = partial(lambda piece, found: frame_f(piece, *found), piece)
        yield Task("pitch", piece.name, piece.mix, piece.rate, score)


def tasks(job: str, data: Path | None) -> list[Task]:
    makers = dict(zip(JOBS, (_denoise, _hpss, _enhance, _separate, _pitch), strict=True))
    # Cases of `restore` have the same files as those of `denoise`, so a job's own folder wins.
    return list(makers[job](data / job if data and (data / job).is_dir() else data))


def loop(job: str, channels: int) -> np.ndarray:
    """(channels, samples) of the job's kind of sound, at 16 kHz, to repeat for any duration."""
    if job == "separate":
        turns = 2 * np.pi * np.arange(channels) / channels
        ring = 0.05 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=1)
        return array_scenes.simulate(ring, [(40, 0), (130, 0)], 8).mix
    if job == "enhance":
        return cases.array_scene([-3.0] * channels).mix
    mix = np.resize(tasks(job, None)[0].mix, 8 * samples.RATE)
    return np.array([np.roll(mix, 7 * channel) for channel in range(channels)])
