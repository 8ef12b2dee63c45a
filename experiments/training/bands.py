"""Render the tracks of random bands, from which `hpss` learns what is a drum and what is not.

python -m audiobayes.experiments.training.bands OUT --fonts A.sf2... --samples DIR --speech DIR

It needs FluidSynth, General MIDI sound fonts, Sonic Pi's samples and a folder of clean speech. Each
folder in OUT holds tracks of one tempo, which `mixed` puts together.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft, ndimage, signal

from audiobayes.experiments.training import music, players, sounds
from audiobayes.experiments.training.players import (
    CHORDS,
    Played,
    Song,
    oscillator,
    phrase,
    sampled,
)
from audiobayes.experiments.training.sounds import Clips, filtered, log_uniform, read_folder, unit
from audiobayes.jobs.pitch.scales import to_hertz

RATE, SECONDS = 32000, 7.5
_LENGTH = round(RATE * SECONDS)
#: Sonic Pi's samples by their use. The loops and the bass in the benchmark's cases are left out.
_SAMPLES = {
    "kick": ("bd_*", "drum_bass*", "drum_heavy*", "elec_*kick"),
    "snare": ("sn_*", "drum_snare*", "elec_*snare", "perc_snap*"),
    "cymbal": ("drum_cymbal*", "drum_splash*", "elec_cymbal", "elec_tick"),
    "other": ("drum_tom*", "tabla_*", "drum_cowbell", "elec_wood"),
    "loop": ("loop_amen*", "loop_perc*", "loop_tabla", "loop_industrial", "drum_roll"),
    "held": ("guit_*", "ambi_[cdgp][hrli][oa]*", "ambi_haunted*", "loop_drone*"),
    "bass": ("bass_[dhvw]*", "bass_trance*"),
}
#: General MIDI's keys for each drum.
_KIT = {
    "kick": (35, 36),
    "snare": (37, 38, 38, 38, 39, 40, 40),
    "cymbal": (42, 42, 44, 46, 46, 51, 51, 53, 59, 49, 54, 70),
    "other": (41, 43, 45, 47, 48, 50, 49, 52, 55, 57, 56, 60, 61, 62, 63, 64, 65, 66, 69, 75, 76),
}


def _at_speed(clip: np.ndarray, speed: float) -> np.ndarray:
    return signal.resample_poly(clip, 32, round(32 * speed)).astype(np.float32)


def _pattern(rng: Generator, song: Song, kind: str) -> list[tuple[float, float]]:
    """The times of a drum's hits, and their force from 0 to 1."""
    bar, steps = rng.random(16) < rng.uniform(0, 0.2), np.arange(math.ceil(4 * SECONDS / song.beat))
    if rng.random() < 0.8 and kind != "other":
        first, gap = {"kick": (0, [2, 4, 8, 8]), "snare": (4, [8]), "cymbal": (0, [1, 2, 2, 4])}[
            kind
        ]
        bar[first :: rng.choice(gap)] = True
    if kind == "other":
        bar[rng.integers(16)] = True
    force = np.where(rng.random(16) < 0.25, rng.uniform(0.4, 0.8, 16), 1) * rng.uniform(0.6, 1)
    hits = steps[bar[steps % 16] ^ (rng.random(len(steps)) < 0.03)]
    times = hits * song.beat / 4 + rng.uniform(0, 0.02, len(hits))
    return list(zip(times, force[hits % 16] * rng.uniform(0.8, 1, len(hits)), strict=True))


def _placed(audio: np.ndarray, clip: np.ndarray, seconds: float) -> None:
    part = audio[int(seconds * RATE) :][: len(clip)]
    part += clip[: len(part)]


@dataclass(frozen=True)
class Studio:
    fonts: Sequence[Path]
    samples: dict[str, Clips]
    voices: Clips

    def _sampled(
        self, rng: Generator, notes: list[Played], program: int, on: int = 0
    ) -> np.ndarray:
        font = self.fonts[int(rng.integers(len(self.fonts)))]
        return sampled(players.on_one_instrument(notes, SECONDS), program, font, RATE, _LENGTH, on)

    def _sample(self, rng: Generator, kind: str) -> np.ndarray:
        clip = self.samples[kind][int(rng.integers(len(self.samples[kind])))]
        return _at_speed(clip, log_uniform(rng, 0.7, 1.4))

    def drums(self, rng: Generator, song: Song) -> np.ndarray:
        way, audio = rng.random(), np.zeros(_LENGTH, np.float32)
        kinds = ["kick", "snare", "cymbal", *["other"] * int(rng.integers(3))]
        kinds = kinds if rng.random() < 0.8 else [str(rng.choice(["cymbal", "other"]))] * 4
        if way < 0.08:
            return sounds.excerpt(rng, [self._sample(rng, "loop")], _LENGTH)
        if way > 0.95:  # a metronome, or a machine's bursts of noise
            click = sounds.hiss(rng, 999) * np.exp(-np.arange(999) / log_uniform(rng, 0.1, 200))
            for time, force in _pattern(rng, song, kinds[1]):
                _placed(audio, force * click, time)
            return audio
        if way < 0.6:
            notes = [
                Played(time, time + 0.5, key, int(127 * force**0.7))
                for kind, key in ((kind, int(rng.choice(_KIT[kind]))) for kind in kinds)
                for time, force in _pattern(rng, song, kind)
            ]
            kit = int(rng.choice([0, 0, 0, 8, 8, 16, 24, 25, 32, 32, 40]))
            return self._sampled(rng, notes, kit, players.DRUM_CHANNEL)
        for kind in kinds:
            made = signal.resample_poly(sounds.drum(rng), 2, 1)
            clip = made if rng.random() < 0.15 else self._sample(rng, kind)
            clip = clip / np.abs(clip).max() * log_uniform(rng, 0.3, 1) / (1 + (kind == "cymbal"))
            for time, force in _pattern(rng, song, kind):
                _placed(audio, force**2 * clip, time)
        return audio

    def bass(self, rng: Generator, song: Song) -> np.ndarray:
        notes = phrase(rng, song, (26, 50), beats=(0.5, 0.5, 1, 1, 2), holds=(0.6, 0.9, 1, 1))
        if rng.random() < 0.8:
            audio = self._sampled(rng, notes, int(rng.choice([32, 33, 33, 34, 34, 35, 36, 38, 39])))
            return np.tanh(unit(audio) * rng.choice([0.1, 0.1, 1]))
        audio, clip = np.zeros(_LENGTH, np.float32), self._sample(rng, "bass")
        for start, stop, key, _ in notes:
            note = _at_speed(clip[: 2 * RATE], 2 ** ((key - 38) / 12))[: int((stop - start) * RATE)]
            _placed(audio, note * np.minimum(np.arange(len(note))[::-1] / 300, 1), start)
        return audio

    def chords(self, rng: Generator, song: Song) -> np.ndarray:
        if rng.random() < 0.08:
            return sounds.excerpt(rng, [self._sample(rng, "held")], _LENGTH)
        strummed = rng.random() < 0.5
        strum = strummed * log_uniform(rng, 0.002, 0.03)
        notes = phrase(rng, song, (40, 64), CHORDS[4:], (0.5, 0.5, 1, 2, 4), strum=strum)
        program = rng.choice(
            [24, 25, 25, 26, 27, 27, 28] if strummed else [0, 0, 4, 16, 19, 48, 49]
        )
        return self._sampled(rng, notes, int(program if rng.random() < 0.7 else rng.integers(104)))

    def synthesiser(self, rng: Generator, song: Song) -> np.ndarray:
        """Basses, pads and test tones. Detuned ones beat, and a closing filter plucks some."""
        lowest = int(rng.choice([24, 26, 28, 31, 36, int(rng.integers(40, 100))]))
        beats = (0.5, 1, 1, 2, 4) if rng.random() < 0.65 else (8, 32)
        chords = CHORDS[: rng.choice([1, 1, 9]) if lowest > 36 else 1]
        notes = phrase(rng, song, (lowest, lowest + 14), chords, beats, (0.6, 0.9, 1, 1))
        numbers = np.arange(1, rng.choice([2, 2, 5, 400, 400, 400]))
        levels = numbers ** -rng.uniform(0.7, 1.5) * (numbers % 2 if rng.random() < 0.3 else 1)
        dull = levels / (1 + (numbers / log_uniform(rng, 1.5, 30)) ** 4)
        detunings = rng.normal(0, log_uniform(rng, 0.02, 0.25), rng.choice([1, 1, 2, 3]))
        closing, edge = rng.choice([0, 0, 2, 10, 1e4]), log_uniform(rng, 0.002, 0.03)
        audio, wobble = np.zeros(_LENGTH, np.float32), rng.choice([0, 0, 0, 0.8])
        for start, stop, key, _ in notes:
            time = np.arange(int(min(stop - start, SECONDS) * RATE)) / RATE
            open_share = np.exp(-closing * time) * (1 - wobble * np.sin(7 * time / song.beat) ** 2)
            for hertz in to_hertz(key + detunings):
                bright, shut = (oscillator(x, hertz + 0 * time, RATE) for x in (levels, dull))
                edges = np.minimum(np.minimum(time, time[::-1]) / edge, 1)
                _placed(audio, edges * (shut + open_share * (bright - shut)), start)
        return np.tanh(unit(audio) * rng.choice([0.1, 0.1, 1]))

    def distorted(self, rng: Generator, song: Song) -> np.ndarray:
        """Two guitars through an overdriven amplifier and its loudspeaker."""
        chords = CHORDS[4:5] if rng.random() < 0.6 else CHORDS
        notes = phrase(rng, song, (38, 58), chords, (0.25, 0.5, 0.5, 1, 2), strum=0.004)
        clean = unit(self._sampled(rng, notes, int(rng.choice([25, 26, 27, 28, 29, 30]))))
        places = np.arange(_LENGTH)
        detuned = np.interp(places + 40 * sounds.wander(rng, _LENGTH, 30), places, clean)
        audio = np.zeros(_LENGTH)
        for take in (clean, detuned)[: rng.integers(1, 3)]:
            take = take + log_uniform(rng, 0.002, 0.1) * np.abs(take) * sounds.hiss(rng, _LENGTH)
            take = filtered(take, 1, log_uniform(rng, 80, 900), "high", RATE)
            audio += np.tanh(unit(take) * log_uniform(rng, 2, 80) + rng.uniform(0, 0.5))
        return filtered(audio, 2, [rng.uniform(60, 130), rng.uniform(3000, 6500)], "band", RATE)

    def lead(self, rng: Generator, song: Song) -> np.ndarray:
        program = int(
            rng.choice([n for n in range(112) if n not in (47, 55)])
        )  # no timpani or hits
        return self._sampled(rng, phrase(rng, song, (52, 88)), program)

    def voice(self, rng: Generator, song: Song) -> np.ndarray:
        """The readers end at 8 kHz, so noise that follows their top octave fills the rest."""
        if rng.random() < 0.45:
            low = sounds.excerpt(rng, self.voices, _LENGTH)
            low = _at_speed(low, log_uniform(rng, 0.8, 1.3))[: _LENGTH // 2]
        else:
            tonic, ease = int(rng.integers(46, 70)), rng.uniform(1, 2)
            low = music.sung(rng, self.voices, song.beat, tonic, ease).audio[: _LENGTH // 2]
        top = np.sqrt(np.abs(ndimage.uniform_filter1d(filtered(low, 4, 5000, "high") ** 2, 160)))
        air = filtered(sounds.hiss(rng, _LENGTH), 3, [7000, rng.uniform(9000, 14000)], "band", RATE)
        return signal.resample_poly(low, 2, 1) + top.repeat(2) * unit(air) * rng.uniform(0.2, 0.8)


#: Each kind of track: how many are rendered for a tempo, and the chance that a band has one.
TRACKS = {
    "drums": (36, 1.0),
    "bass": (12, 0.6),
    "chords": (18, 0.6),
    "synthesiser": (24, 0.2),
    "distorted": (12, 0.3),
    "lead": (12, 0.35),
    "voice": (14, 0.45),
}
Tempo = dict[str, list[np.ndarray]]


def read_tracks(folder: Path) -> list[Tempo]:
    def read(tempo: Path, kind: str) -> list[np.ndarray]:
        return [soundfile.read(path, dtype="float32")[0] for path in sorted(tempo.glob(f"{kind}*"))]

    return [{kind: read(tempo, kind) for kind in TRACKS} for tempo in sorted(folder.iterdir())]


def _produced(rng: Generator, track: np.ndarray, tilt_db: float = 0.0) -> np.ndarray:
    """With a random equaliser, and perhaps a room and some compression."""
    if rng.random() < 0.6:
        track = sounds.in_a_room(rng, track, rng.uniform(0, 20), 1.6, RATE)
    cells, knots = fft.rfft(track), rng.normal(0, rng.uniform(1, 6), rng.integers(4, 14))
    height = np.log1p(np.arange(len(cells), dtype=np.float32) * np.float32(200 / len(cells))) / 5.3
    curve = np.interp(height, np.linspace(0, 1, len(knots)), knots)
    curve += height * rng.normal(tilt_db, 6)
    track = unit(fft.irfft(cells * np.exp(curve / 8.7, dtype=np.float32), len(track)))
    return unit(np.tanh(track * np.float32(rng.choice([0.02, 0.02, 0.3]))))


def mixed(rng: Generator, tempo: Tempo, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The drums and all else, of which either may be missing. Their sum has about unit power."""

    def track(kind: str) -> np.ndarray:
        own = tempo[kind][int(rng.integers(len(tempo[kind])))]
        return _produced(rng, own, 4 * (kind == "voice"))

    kinds = [kind for kind, (_, chance) in [*TRACKS.items()][1:] if rng.random() < chance]
    if not kinds or rng.random() < 0.08:
        kinds = [str(rng.choice(["chords", "lead", "voice", "synthesiser", "synthesiser"]))]
    rest = unit(np.sum([track(kind) * log_uniform(rng, 0.35, 1) for kind in kinds], axis=0))
    rest += log_uniform(rng, 1e-5, 0.01) * unit(filtered(sounds.hiss(rng, _LENGTH), 1, 2000, "low"))
    drums = track("drums") + (0.5 * track("drums") if rng.random() < 0.2 else 0)
    levels = [(1, 1e-4), (1e-4, 1), (10 ** (rng.uniform(-16, 6) / 20), 1)]
    stems = (
        np.stack([drums, rest])
        * np.array(levels, np.float32)[rng.choice(3, p=[0.07, 0.1, 0.83])][:, None]
    )
    stems = signal.resample_poly(stems, rng.integers(14, 19), 16, axis=1)
    if rng.random() < 0.3:  # a lower sample rate, or a codec
        top = rng.choice([3900, 7800, 7800, 10800, 10800, 14000])
        stems = signal.sosfilt(signal.ellip(10, 0.3, 100, top, fs=RATE, output="sos"), stems)
    drums, rest = stems[:, rng.integers(stems.shape[1] - length) :][:, :length].astype(np.float32)
    return drums, rest


def read_samples(folder: Path) -> dict[str, Clips]:
    def read(path: Path) -> np.ndarray:
        audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
        return signal.resample_poly(audio[:, 0], RATE, rate)

    return {
        kind: [read(path) for name in names for path in sorted(folder.glob(f"{name}.flac"))]
        for kind, names in _SAMPLES.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--fonts", type=Path, nargs="+", required=True)
    parser.add_argument("--samples", type=Path, required=True, help="Sonic Pi's folder of them")
    parser.add_argument("--speech", type=Path, required=True, help="a folder of clean speech")
    parser.add_argument("--tempos", type=int, default=10)
    args = parser.parse_args()
    studio = Studio(args.fonts, read_samples(args.samples), read_folder(args.speech))
    for number, tempo in enumerate(np.geomspace(70, 190, args.tempos)):
        (folder := args.out / f"{number:02}").mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(number)
        song = Song(SECONDS, 60 / tempo, int(rng.integers(12)))
        for kind, (count, _) in TRACKS.items():
            play: Callable[[Generator, Song], np.ndarray] = getattr(studio, kind)
            for take in range(count):
                if (peak := np.abs(audio := play(rng, song)).max()) > 1e-4:
                    soundfile.write(folder / f"{kind}{take:02}.wav", audio / peak, RATE)


if __name__ == "__main__":
    main()
