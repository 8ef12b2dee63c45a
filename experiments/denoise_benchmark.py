"""Measure `denoise` beside its peers. Needs the `bench` extra."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import soundfile
from pystoi import stoi
from scipy import signal

from audiobayes import denoise, samples
from audiobayes.experiments.cases import Case, made_denoising_cases, read_cases
from audiobayes.experiments.denoise_peers import PEERS, gate
from audiobayes.experiments.measuring import print_table, side_by_side
from audiobayes.inference import variates


def _ours(case: Case, **options: Any) -> np.ndarray:
    return denoise(case.mix, case.rate, quiet=True, **options).clean


def quality(cases: list[Case], samplers: bool) -> None:
    methods: dict[str, Callable[[Case], np.ndarray]] = {"input": lambda case: case.mix, **PEERS}
    methods |= {"default": _ours, "--speech": partial(_ours, speech=True)}
    if samplers:
        methods["--method gibbs"] = partial(_ours, method="gibbs")
        methods["--preset paper"] = partial(_ours, preset="paper")
    spoken = [case for case in cases if "speech" in case.name]

    def mean(values: list[float], digits: int = 2) -> str:
        return f"{np.mean(values):.{digits}f}" if values else ""

    def row(name: str) -> list[str]:
        served = spoken if name == "--speech" else cases
        cleaned = {case.name: methods[name](case) for case in served}
        snr = {case.name: samples.snr_db(case.truth, cleaned[case.name]) for case in served}
        gains = [snr[case.name] - samples.snr_db(case.truth, case.mix) for case in served]
        return [
            name,
            *(f"{snr[case.name]:.1f}" if case.name in snr else "" for case in cases),
            mean(list(snr.values())) if served is cases else "",
            f"{min(gains):.2f}" if gains else "",
            mean([snr[case.name] for case in spoken]),
            mean([stoi(case.truth, cleaned[case.name], case.rate) for case in spoken], 3),
        ]

    header = ["", *(case.name for case in cases), "mean", "least gain", "speech mean", "STOI"]
    print_table("Output SNR, dB", header, map(row, methods))


def hum(cases: list[Case]) -> None:
    spoken = [case for case in cases if "speech" in case.name]

    def rows() -> Iterator[list[str]]:
        for hertz, wander in (50, 0.0), (60, 0.0), (49.9, 0.05):
            gains = []
            for case in spoken:
                buzz = samples.mains_hum(len(case.truth), case.rate, hertz, wander)
                mix = case.truth + samples.at_snr(buzz, case.truth, 5)
                gains.append(samples.snr_db(case.truth, denoise(mix, case.rate).clean) - 5)
            yield [f"{hertz} ± {wander} Hz", f"{np.mean(gains):.1f}", f"{min(gains):.1f}"]

    if spoken:
        print_table("Gain on speech under hum at 5 dB, dB", ["hum", "mean", "least"], rows())


def _at_44k(seconds: int) -> Case:
    clean = np.resize(signal.resample_poly(samples.load("speech"), 441, 160), seconds * 44100)
    noise = np.random.default_rng(0).normal(size=len(clean))
    return Case(f"{seconds} s", 44100, clean + samples.at_snr(noise, clean, 10), clean)


def warm_time() -> None:
    case = _at_44k(60)
    times = side_by_side({"default": partial(_ours, case), "noisereduce": partial(gate, case)})
    times["ratio"] = times["default"] / times["noisereduce"]
    rows = ([name, *(f"{each:.2f}" for each in both)] for name, both in times.items())
    print_table("Warm seconds for 60 s at 44.1 kHz", ["", "wall", "CPU"], rows)


def command_time() -> None:
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "in.wav"), _at_44k(10).mix, 44100)
        command = [sys.executable, "-m", "audiobayes", "denoise", "in.wav", "-o", "out"]
        fresh = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        seconds = []
        for _ in range(6):
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, env=fresh, check=True, capture_output=True)
            seconds.append(time.perf_counter() - started)
    row = [f"{each:.1f}" for each in (*seconds[:2], np.median(seconds[1:]))]
    header = ["first run", "second run", "median of runs 2 to 6"]
    print_table("Seconds for the command on 10 s at 44.1 kHz", header, [row])


def variate_time() -> None:
    key, shapes = variates.fast_key(0), np.full(2**18, 4.0, np.float32)
    samplers = {
        "jax.random.loggamma": jax.jit(jax.random.loggamma),
        "log_gamma": variates.log_gamma,
    }

    def finish(sampler: Callable[..., jax.Array]) -> None:
        sampler(key, shapes).block_until_ready()

    times = side_by_side({name: partial(finish, each) for name, each in samplers.items()})
    rows = ([name, f"{cpu / len(shapes) * 1e9:.0f}"] for name, (_, cpu) in times.items())
    print_table("Exact Gamma draws", ["", "CPU ns each"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and clean.flac")
    parser.add_argument("--quick", action="store_true", help="leave out the Gibbs samplers")
    options = parser.parse_args()
    cases = read_cases(options.data, "clean") if options.data else made_denoising_cases()
    warm_time()
    command_time()
    variate_time()
    hum(cases)
    quality(cases, samplers=not options.quick)


if __name__ == "__main__":
    main()
