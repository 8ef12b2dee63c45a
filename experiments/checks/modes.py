"""What weighting the modes gains `hpss` over a plain mean of four chains."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from audiobayes import fit, prepare
from audiobayes.experiments.measuring import print_table
from audiobayes.experiments.scenes.cases import Case, read_cases
from audiobayes.samples import RATE, snr_db

_SECONDS = 5
#: The sweeps of each preset.
_PRESETS = {"paper": 400, "untrained": 100}


def _rows(cases: list[Case], preset: str) -> Iterator[list[str]]:
    table = []
    for case in cases:
        mix, notes = resample_poly([case.mix, case.truth], RATE, case.rate, axis=-1)[
            ..., : _SECONDS * RATE
        ]
        clip = prepare("hpss", mix, RATE, preset=preset, method="gibbs")
        sampling = {"method": "gibbs", "chains": 4, "iterations": _PRESETS[preset], "quiet": True}
        weighted = fit(clip.model, *clip.data, start=clip.start, **sampling)  # type: ignore[arg-type]
        plain = replace(weighted, info=replace(weighted.info, modes=()))
        stacked = tuple(mode._replace(weight=mode.stacking) for mode in weighted.info.modes)
        weighted = replace(weighted, info=replace(weighted.info, modes=stacked))
        errors = (clip.render(each).harmonic - notes for each in (plain, weighted))
        scores = [
            (snr_db(notes, notes + x) + snr_db(mix - notes, mix - notes - x)) / 2 for x in errors
        ]
        within = max((mode.r_hat for mode in weighted.info.modes), default=np.nan)
        table.append([len(weighted.info.modes) or 1, within, *scores])
        yield [case.name, *(f"{each:.2f}" for each in table[-1])]
    yield ["mean", *(f"{each:.2f}" for each in np.nanmean(table, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=_PRESETS)
    parser.add_argument("--data", type=Path, required=True, help="as for benchmarks.hpss")
    options = parser.parse_args()
    header = ["", "modes", "worst R-hat within one", "plain mean, dB", "weighted"]
    print_table("Modes", header, _rows(read_cases(options.data, "harmonic"), options.preset))


if __name__ == "__main__":
    main()
