"""The quality of `restore` beside ffmpeg's filters, its cost, and its harm."""

import argparse
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from audiobayes import restore, samples
from audiobayes.experiments.measuring import print_table, timed
from audiobayes.experiments.scenes import damage
from audiobayes.experiments.scenes.cases import Case, read_cases

#: ffmpeg's defaults; and the best of a search for each kind of damage, of which it gets the best.
_FFMPEG = {
    "adeclick": ["adeclick"],
    "adeclip": ["adeclip"],
    "ffmpeg, tuned": ["adeclip=w=100:t=1:m=s", "adeclick=a=12:t=3:b=5:m=s", "adeclick=t=8:m=s"],
}
_HARM_SECONDS = 5


def ffmpeg(sound: np.ndarray, rate: int, chain: str) -> np.ndarray:
    raw = ["-f", "f64le", "-ar", str(rate), "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", chain, *raw, "-"]
    done = subprocess.run(command, input=sound.tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout)[: len(sound)]


def made_cases() -> list[Case]:
    rng, rate, cases = np.random.default_rng(0), samples.RATE, []
    for name in "speech", "guitar":
        clean = samples.load(name)[: 5 * rate]
        mixes = {
            "clicks": clean + 4 * clean.std() * damage.clicks(rng, len(clean), rate, 60),
            "clipping": damage.clipped(clean, 0.1),
            "dropouts": damage.with_gaps(rng, clean, rate, 16),
        }
        cases += [Case(f"{name}, {kind}", rate, mix, clean) for kind, mix in mixes.items()]
    return cases


def _scores(case: Case, peers: dict[str, list[str]]) -> list[float]:
    result = restore(case.mix, case.rate, quiet=True)
    snr = partial(samples.snr_db, case.truth)
    cpu = timed(partial(restore, case.mix, case.rate, quiet=True))[1][1] * case.rate / len(case.mix)
    others = (max(snr(ffmpeg(case.mix, case.rate, c)) for c in chains) for chains in peers.values())
    return [snr(case.mix), *others, snr(result.restored), cpu]


def _rows(cases: list[Case], peers: dict[str, list[str]]) -> Iterator[list[str]]:
    table = []
    for case in cases:
        table.append(_scores(case, peers))
        yield [case.name, *(f"{each:.2f}" for each in table[-1])]
    yield ["mean", *(f"{each:.2f}" for each in np.mean(table, axis=0))]


def _harm(paths: list[Path]) -> Iterator[list[str]]:
    same, costs = 0, list[float]()
    for path in paths:
        sound, rate = soundfile.read(path, always_2d=True)
        sound = sound[-_HARM_SECONDS * rate :, 0]
        result, (_, cpu) = timed(partial(restore, sound, rate, quiet=True))
        same, costs = same + (not result.damage), [*costs, cpu * rate / len(sound)]
        if result.damage:
            kinds = ", ".join(sorted({row.kind for row in result.damage}))
            yield [
                f"{path.parent.name}/{path.stem}",
                f"{samples.snr_db(sound, result.restored):.1f}",
                kinds,
            ]
    yield [
        "unchanged",
        f"{same} of {len(paths)}",
        f"a median of {np.median(costs):.3f} CPU s per s",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="subfolders with mono mix.flac and clean.flac")
    parser.add_argument("--clean", type=Path, nargs="+", help="measure harm to these files instead")
    options = parser.parse_args()
    if options.clean:
        print_table("Undamaged sound", ["", "SNR, dB", "repairs"], _harm(options.clean))
        return
    cases = read_cases(options.data, "clean") if options.data else made_cases()
    peers = _FFMPEG if shutil.which("ffmpeg") else {}
    header = ["", "input", *peers, "restore", "CPU s per s"]
    print_table("SNR, dB", header, _rows(cases, peers))


if __name__ == "__main__":
    main()
