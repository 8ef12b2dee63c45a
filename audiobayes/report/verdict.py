"""The top of a report: whether to trust the result, and what to try next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.runs import runs
from audiobayes.jobs import COMMANDS
from audiobayes.report.accounts.base import Account
from audiobayes.report.meter import LEVEL_SECONDS, Meter, floor_and_loud
from audiobayes.report.panels import Passage, Spectrogram
from audiobayes.run import Run

#: A result is in doubt if this share of its duration is.
_MUCH = 0.25
#: The error is judged this many seconds at a time.
_STRETCH_SECONDS = 1.0
#: A stretch under this share of the mean power is a pause.
_PAUSE = 0.1
#: A site of which under this share of proposals is accepted has not moved.
_STUCK = 0.02
#: Noise that is left is sought this many seconds at a time.
_NOISE_SECONDS = 10
#: It shows as a plateau: this share of the levels lie within these dB of the floor.
_PLATEAU_SHARE, _PLATEAU_DB = 0.15, 3
#: It counts if it lies between these dB under the loud level. Any closer, it may be dense music.
_AUDIBLE_DB = 8, 35


class Verdict(NamedTuple):
    #: "good", "doubtful" or "poor", which sets the colour.
    level: str
    headline: str
    trust: str


def uncertain(error: Spectrogram, sound: Spectrogram, limit: float) -> list[Passage]:
    """Where the error that the fit expects passes this share of the sound's power."""
    seconds = sound.edges[-1]
    count = int(np.clip(seconds / _STRETCH_SECONDS, 1, len(sound.counts)))
    edges = np.linspace(0, seconds, count + 1)
    errors, powers = (np.diff(np.interp(edges, x.edges, x.energies)) for x in (error, sound))
    marked = (errors > limit * powers) & (powers > _PAUSE * powers.mean())
    spans = edges[runs(marked)]
    return [Passage(start, end, "the model cannot tell the sounds apart") for start, end in spans]


def noise_left(output: Meter) -> list[tuple[float, Passage]]:
    """Passages that still hold a steady noise, each with its dB under the sound."""
    levels = output.levels
    if not (whole := floor_and_loud(levels)):
        return []
    length = round(_NOISE_SECONDS / LEVEL_SECONDS)
    found = []
    for places in np.array_split(np.arange(len(levels)), max(round(len(levels) / length), 1)):
        if not (own := floor_and_loud(levels[places])):
            continue
        floor = own[0]
        gap = whole[1] - floor
        plateau = np.mean(np.abs(levels[places] - floor) < _PLATEAU_DB) >= _PLATEAU_SHARE
        if plateau and _AUDIBLE_DB[0] < gap < _AUDIBLE_DB[1]:
            start, end = LEVEL_SECONDS * places[0], LEVEL_SECONDS * (places[-1] + 1)
            reason = f"a steady noise is left, {gap:.0f} dB under the sound"
            found.append((gap, Passage(start, min(end, output.samples / output.rate), reason)))
    return found


def verdict(
    run: Run, account: Account, summary: dict[str, Any], passages: Sequence[Passage], noisy: bool
) -> Verdict:
    """`noisy` is whether noise is left in the output."""
    if not run.fits and run.findings.nothing_fitted:
        return Verdict("poor", "Nothing was done.", "There was nothing to fit.")
    if shortfall := account.shortfall():
        return Verdict("poor", shortfall, "The output is nearly the same as the input.")
    share = sum(end - start for start, end, _ in passages) / run.recording.seconds
    own = account.doubts()
    doubts = {
        "noise is left in it": noisy,
        "the fit had not settled": summary["diagnostics"]["converged"] is False,
        **dict.fromkeys(own or (), True),
        f"{min(share, 1):.0%} of it is doubtful": own is None and share > _MUCH,
        "there is a warning below": run.warnings(),
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        trust = f"Listen before you use it: {', and '.join(reasons)}."
        return Verdict("doubtful", account.headline(), trust)
    if passages:
        return Verdict("good", account.headline(), "Only the passages listed below are doubtful.")
    return Verdict("good", account.headline(), "No check found a fault.")


def next_steps(account: Account, summary: dict[str, Any], doubtful: bool) -> list[str]:
    """What is most likely to help comes first, and what only a statistician wants comes last."""
    found = summary["diagnostics"]
    settings = summary["settings"]
    if not summary["plan"]:
        return [account.idle_advice]
    if all(line["method"] == "frozen" for line in summary["plan"]):
        return ["The model fixes every site. Free some, so that they are fitted."]
    steps = account.advice(doubtful)
    if found.get("modes"):
        steps.insert(0, "More --chains average over more of the answers that fit.")
    elif found["converged"] is False:
        more = f"--iterations {4 * settings['iterations']}"
        steps.insert(0, f"{more} lets the fit run longer. Hear whether the result changes.")
    if stuck := [site for site, share in found.get("acceptance", {}).items() if share < _STUCK]:
        steps.append(f"The sampler hardly moved {', '.join(stuck)}, so ignore their spread.")
    _, method = COMMANDS[summary["job"]].options.declared()["method"]
    if settings["chains"] == 1 and "gibbs" in str(method.metavar):
        steps.append("--method gibbs --chains 4 checks the fit from four starts. It is slow.")
    edit = f"--model takes an edited copy of what audiobayes model {summary['job']} prints."
    return [*steps, edit]
