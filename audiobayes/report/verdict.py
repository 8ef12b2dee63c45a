"""The top of a report: whether to trust the result, and what to try next."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from audiobayes.dsp.runs import runs
from audiobayes.jobs import COMMANDS
from audiobayes.pipeline import Run
from audiobayes.report.panels import Passage, Spectrogram

#: A result is in doubt if this share of its duration is.
_MUCH = 0.25
#: Passages are judged so many seconds at a time. One under this share of the mean power is a pause.
_STRETCH_SECONDS, _PAUSE = 1.0, 0.1
#: A site of which under this share of proposals is accepted has not moved.
_STUCK = 0.02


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


def verdict(run: Run, summary: dict[str, Any], passages: Sequence[Passage]) -> Verdict:
    findings, found = run.findings, summary["findings"]
    if not run.fits and findings.nothing_fitted:
        return Verdict("poor", "Nothing was done.", "There was nothing to fit.")
    if shortfall := findings.shortfall(found):
        return Verdict("poor", shortfall, "The output is nearly the same as the input.")
    share = sum(end - start for start, end, _ in passages) / run.recording.seconds
    own = run.judgement(summary)
    doubts = {
        "the fit had not settled": summary["diagnostics"]["converged"] is False,
        "many of the notes are doubtful": own and not own.good and passages,
        "no notes were found": own and not own.good and not passages,
        f"{share:.0%} of it is doubtful": share > _MUCH and not own,
        "there is a warning below": findings.warnings() or any(x.warnings for x in run.fits),
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        trust = f"Listen before you use it: {', and '.join(reasons)}."
        return Verdict("doubtful", findings.headline(found), trust)
    trust = (
        "Only the passages listed below are doubtful." if passages else "No check found a fault."
    )
    return Verdict("good", findings.headline(found), trust)


def next_steps(run: Run, summary: dict[str, Any], doubtful: bool) -> list[str]:
    """What is most likely to help comes first, and what only a statistician wants comes last."""
    found, settings, job = summary["diagnostics"], summary["settings"], summary["job"]
    if not summary["plan"]:
        return [run.findings.idle_advice]
    if all(line["method"] == "frozen" for line in summary["plan"]):
        return ["The model fixes every site. Free some, so that they are fitted."]
    steps = run.findings.advice(summary["findings"], doubtful)
    if "splits" in summary["findings"]:
        steps.insert(0, "More --chains average over more of the splits that fit.")
    elif found["converged"] is False:
        more = f"--iterations {4 * settings['iterations']}"
        steps.insert(0, f"{more} lets the fit run longer. Hear whether the result changes.")
    if stuck := [site for site, share in found.get("acceptance", {}).items() if share < _STUCK]:
        steps.append(f"The sampler hardly moved {', '.join(stuck)}, so ignore their spread.")
    if settings["chains"] == 1 and "gibbs" in COMMANDS.get(job, COMMANDS["denoise"]).methods:
        steps.append("--method gibbs --chains 4 checks the fit from four starts. It is slow.")
    return [*steps, f"--model takes an edited copy of what audiobayes model {job} prints."]
