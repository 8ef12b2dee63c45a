"""`denoise` on speech: its quality, on the telephone, what it does to music, and word errors.

It needs the `bench` extra, and for `--words` PyTorch and transformers, which fetch two models.
"""

import argparse
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from scipy import signal

from audiobayes import denoise, prepare
from audiobayes.experiments.benchmarks.denoise_baselines import log_mmse
from audiobayes.experiments.measuring import print_table, timed
from audiobayes.experiments.scenes.cases import Case, read_cases
from audiobayes.experiments.scoring import speech_scores
from audiobayes.models.speech import expected_of
from audiobayes.samples import RATE, at_snr

RECOGNISERS = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"


def _ours(case: Case, **options: Any) -> np.ndarray:
    return denoise(case.mix, case.rate, quiet=True, **options).clean


def at_anchors(case: Case) -> np.ndarray:
    """The network alone, with no inference."""
    clip = prepare("denoise", case.mix, case.rate, restore=False)
    return clip.render(expected_of(*clip.data)).clean


METHODS: dict[str, Callable[[Case], np.ndarray]] = {
    "input": lambda case: case.mix,
    "log-MMSE": log_mmse,
    "--preset untrained --speech": partial(_ours, preset="untrained", speech=True),
    "default": _ours,
    "at the anchors": at_anchors,
    "--source speech": partial(_ours, source="speech"),
}


def quality(title: str, cases: list[Case]) -> None:
    def row(name: str) -> list[str]:
        scores, seconds = [], 0.0
        for case in cases:
            METHODS[name](case)  # it may compile
            clean, (_, cpu) = timed(partial(METHODS[name], case))
            scores.append(speech_scores(case, clean))
            seconds += cpu
        snr, heard, understood = np.mean(scores, 0)
        audio = sum(len(c.mix) / c.rate for c in cases)
        return [name, f"{snr:.2f}", f"{heard:.2f}", f"{understood:.3f}", f"{seconds / audio:.3f}"]

    header = ["", "SNR, dB", "PESQ", "STOI", "CPU s per s"]
    print_table(f"{title}, {len(cases)} cases", header, map(row, METHODS))


def on_the_telephone(cases: list[Case]) -> list[Case]:
    """Each voice and its own noise, from 300 to 3400 Hz, at 0 to 15 dB and through μ-law."""

    def line(case: Case, audio: np.ndarray) -> np.ndarray:
        band = signal.butter(4, [300, 3400], "band", fs=8000, output="sos")
        return signal.sosfilt(band, signal.resample_poly(audio, 8000, case.rate))

    found = []
    for number, case in enumerate(cases):
        voice = line(case, case.truth)
        mix = voice + at_snr(line(case, case.mix - case.truth), voice, 5 * (number % 4))
        peak = np.abs(mix).max()
        steps = np.round(127 * np.log1p(255 * np.abs(mix) / peak) / np.log(256))
        coded = np.sign(mix) * peak * (256 ** (steps / 127) - 1) / 255
        found.append(Case(case.name, 8000, coded, voice))
    return found


def harm(paths: list[Path]) -> None:
    def rows() -> Iterator[list[str]]:
        for path in paths:
            audio, rate = soundfile.read(path)
            result = denoise(audio.T, rate, quiet=True)
            change = 20 * np.log10(np.linalg.norm(result.noise) / np.linalg.norm(audio) + 1e-10)
            yield [f"{path.parent.name}/{path.stem}", f"{change:.1f}"]

    print_table("Clean sound", ["", "change, dB"], rows())


def word_errors(said: str, heard: str) -> np.ndarray:
    """Their edit distance in words, and the number of words said."""
    first, second = (re.findall(r"[a-z']+", each.lower()) for each in (said, heard))
    row = list(range(len(second) + 1))
    for at, word in enumerate(first, 1):
        above, row = row, [at]
        for n, other in enumerate(second):
            row.append(min(above[n] + (word != other), above[n + 1] + 1, row[-1] + 1))
    return np.array([row[-1], len(first)])


def words(cases: list[Case], voices: list[np.ndarray]) -> None:
    """Against what each recogniser hears in the clean voice, since the cases have no text."""
    from transformers import pipeline

    rng = np.random.default_rng(0)
    clean = [signal.resample_poly(c.truth, RATE, c.rate) for c in cases]

    def babble(length: int) -> np.ndarray:
        chosen = (voices[n % len(voices)] for n in range(6))
        return sum(np.resize(np.roll(v, rng.integers(len(v))), length) / v.std() for v in chosen)  # type: ignore[return-value]

    def steady(length: int) -> np.ndarray:
        return signal.lfilter([1], [1, -0.9], rng.normal(size=length))

    mixes = {
        name: [Case("", RATE, x + at_snr(noise(len(x)), x, 5), x) for x in clean]
        for name, noise in (("steady noise", steady), ("babble", babble))
    }
    methods = {name: METHODS[name] for name in ("input", "--preset untrained --speech", "default")}
    methods["--max-reduction 6"] = partial(_ours, max_reduction=6)
    sounds = {
        noise: [list(map(m, each)) for m in methods.values()] for noise, each in mixes.items()
    }

    def rows() -> Iterator[list[str]]:
        for model in RECOGNISERS:
            english = {"generate_kwargs": {"language": "en", "num_beams": 1, "max_new_tokens": 80}}
            listen = partial(
                pipeline("automatic-speech-recognition", model),
                **english if "whisper" in model else {},
            )
            said = [listen(np.float32(each))["text"] for each in clean]
            for noise, versions in sounds.items():
                heard = ((listen(np.float32(each))["text"] for each in own) for own in versions)
                counts = (np.sum(list(map(word_errors, said, own)), 0) for own in heard)
                yield [
                    model,
                    noise,
                    *(f"{wrong / count:.1%} of {count}" for wrong, count in counts),
                ]

    print_table("Word errors at 5 dB", ["recogniser", "noise", *methods], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and clean.flac")
    parser.add_argument("--music", type=Path, nargs="+", default=[], help="files of clean sound")
    parser.add_argument("--words", type=Path, nargs="+", help="other voices at 16 kHz, for babble")
    options = parser.parse_args()
    if options.music:
        harm(options.music)
    if options.data and options.words:
        words(read_cases(options.data, "clean"), [soundfile.read(p)[0] for p in options.words])
    elif options.data:
        cases = read_cases(options.data, "clean")
        quality("As they are", cases)
        quality("On the telephone", on_the_telephone(cases))


if __name__ == "__main__":
    main()
