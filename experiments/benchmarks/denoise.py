"""The quality of `denoise`, its options and its baselines. Needs the `bench` extra."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pystoi import stoi

from audiobayes import denoise, samples
from audiobayes.experiments.benchmarks.denoise_baselines import BASELINES
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.cases import Case, made_denoising_cases, read_cases


def _ours(case: Case, **options: Any) -> np.ndarray:
    return denoise(case.mix, case.rate, quiet=True, **options).clean


def quality(cases: list[Case], samplers: bool) -> None:
    methods: dict[str, Callable[[Case], np.ndarray]] = {"input": lambda case: case.mix, **BASELINES}
    methods |= {"default": _ours, "--preset untrained": partial(_ours, preset="untrained")}
    methods["--preset untrained --speech"] = partial(_ours, preset="untrained", speech=True)
    if samplers:
        methods["--method gibbs"] = partial(_ours, method="gibbs")
        methods["--preset paper"] = partial(_ours, preset="paper")
    spoken = [case for case in cases if "speech" in case.name]

    def mean(values: list[float], digits: int = 2) -> str:
        return f"{np.mean(values):.{digits}f}" if values else ""

    def row(name: str) -> list[str]:
        served = spoken if "--speech" in name else cases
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and clean.flac")
    parser.add_argument("--quick", action="store_true", help="leave out the Gibbs samplers")
    options = parser.parse_args()
    cases = read_cases(options.data, "clean") if options.data else made_denoising_cases()
    hum(cases)
    quality(cases, samplers=not options.quick)


if __name__ == "__main__":
    main()
