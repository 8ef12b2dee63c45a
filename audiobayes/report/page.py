"""Put the report together as one HTML file that needs no network."""

import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from audiobayes.errors import listed
from audiobayes.report import checks
from audiobayes.report.accounts import account_of
from audiobayes.report.accounts.base import Account
from audiobayes.report.drawing import png
from audiobayes.report.meter import LEVEL_SECONDS, floor_and_loud
from audiobayes.report.panels import Panel, Passage, Spectrogram
from audiobayes.report.sounds import EXCERPT_SECONDS, Players, Sounds, Span
from audiobayes.report.verdict import next_steps, noise_left, uncertain, verdict
from audiobayes.run import Run
from audiobayes.summary import FORMAT_VERSION

#: The longest doubtful passages that are played, and the least and most seconds of each.
_MOST_PASSAGES, _PASSAGE_SECONDS = 8, (2.0, 5.0)
#: Speech has a pause within about this many seconds.
_PAUSE_SECONDS = 3
#: The repairs whose times are listed.
_MOST_REPAIRS = 30
#: A flag, with any value.
_FLAG = re.compile(r"--[a-z-]+( ([A-Z\d][\w:.]*\b|auto|speech|gibbs|default|untrained|cli[\w,]+))?")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 1rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.3rem; overflow-wrap: anywhere } ul { padding-left: 1.2rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
summary h2 { display: inline; border: 0 } details { margin: 2.2rem 0 }
figure { margin: 1.2rem 0 } figcaption { color: #444 } audio { width: 100% }
code { white-space: nowrap; font-weight: bold }
.wide { overflow-x: auto } img { width: 100%; min-width: 36rem }
table { border-collapse: collapse } th, td { text-align: left; padding: .15rem 1.2rem .15rem 0 }
tr + tr { border-top: 1px solid #e4e4e4 }
#verdict { padding: .3rem 1rem; border-left: .4rem solid #b26a00; background: #fff6e5 }
#verdict.good { border-color: #1b7f3b; background: #ecf8ef }
#verdict.poor { border-color: #b3261e; background: #fdeeed }
#verdict strong { display: block; font-size: 1.25rem }
button { font: inherit; padding: .5rem 1rem; margin: 0 .3rem .5rem 0; border: 1px solid #777;
         border-radius: .4rem; background: #fff; color: inherit }
button[aria-pressed=true] { background: #1c1c1c; color: #fff }
"""
#: Each switch shows one of its players, and hands the position on. Without it all are shown.
_SCRIPT = """
for (const group of document.querySelectorAll(".switch")) {
  const players = [...group.querySelectorAll("audio")], buttons = group.querySelectorAll("button");
  let now = players[0];
  const choose = chosen => {
    const playing = !now.paused, time = now.ended ? 0 : now.currentTime;
    now.pause();
    now = players[chosen];
    now.currentTime = time;
    if (playing) now.play();
    players.forEach((player, n) => {
      player.style.display = n == chosen ? "block" : "none";
      buttons[n].setAttribute("aria-pressed", n == chosen);
    });
  };
  buttons.forEach((button, n) => button.onclick = () => choose(n));
  choose(Number(group.dataset.first));
}
"""


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str]) -> str:
    rows = "".join(_tag("li", item) for item in items)
    return "<ul>" + _FLAG.sub(r"<code>\g<0></code>", rows) + "</ul>"


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f'<div class="wide"><table>{"".join(f"<tr>{x}</tr>" for x in lines)}</table></div>'


def _switch(caption: str, players: Players) -> str:
    """It starts on the first output."""
    buttons = "".join(_tag("button", name) for name in players)
    audio = "".join(
        f'<audio controls title="{name}" src="data:audio/mpeg;base64,{b64encode(mp3).decode()}">'
        "</audio>"
        for name, mp3 in players.items()
    )
    head = f'<figure class="switch" data-first="{int("input" in players)}">'
    return f"{head}{_tag('figcaption', caption)}{buttons}{audio}</figure>"


def _figure(panel: Panel) -> str:
    data = b64encode(png(panel)).decode()
    image = f'<img alt="{escape(panel.title)}" src="data:image/png;base64,{data}">'
    caption = f"<figcaption>{_tag('b', panel.title + '.')} {escape(panel.caption)}</figcaption>"
    return f'<figure>{caption}<div class="wide">{image}</div></figure>'


def _levels(sounds: Sounds, account: Account) -> Iterator[str]:
    """What a listener asks first."""
    if account.cleans or account.repairs():
        meters = {"before": sounds.input, "after": next(iter(sounds.stems.values()))}
        rows = []
        for name, meter in meters.items():
            if found := floor_and_loud(meter.levels):
                figures = *found, 20 * np.log10(meter.peak)
                rows.append([name, *(f"{each:.0f} dB" for each in figures)])
        yield _table(["", "noise floor", "loud level", "peak"], rows)
        yield _tag("p", "Full scale is 0 dB. The floor is the level of the quietest moments.")
    if repairs := [f"{start:.2f} s ({kind})" for start, _, kind in account.repairs()]:
        yield _tag("p", f"Repairs at {listed(repairs, _MOST_REPAIRS)}. damage.csv lists all.")


def _strongest(values: np.ndarray, sounds: Sounds) -> Span:
    """The excerpt over which these values, one for each level, add up to most."""
    rate = sounds.recording.rate
    length = min(round(EXCERPT_SECONDS / LEVEL_SECONDS), len(values))
    sums = np.cumsum(np.r_[0, values])
    start = round(np.argmax(sums[length:] - sums[:-length]) * LEVEL_SECONDS * rate)
    return start, min(start + EXCERPT_SECONDS * rate, sounds.recording.samples)


def _excerpts(sounds: Sounds, account: Account, left: list[Passage]) -> dict[Span, str]:
    """Each with the reason for which it is played."""
    if not sounds.stems:
        return {_strongest(sounds.input.powers, sounds): "The loudest passage"}
    first = next(iter(sounds.stems.values()))
    change = np.abs(np.sqrt(sounds.input.powers) - np.sqrt(first.powers))
    excerpts = {_strongest(change, sounds): "The passage that changed most"}
    if account.cleans:
        # In the pauses, a lower level means less noise.
        floors = ndimage.minimum_filter1d(first.powers, round(_PAUSE_SECONDS / LEVEL_SECONDS))
        for start, end, _ in left[:1]:
            floors[round(start / LEVEL_SECONDS) : round(end / LEVEL_SECONDS)] += floors.max()
        excerpts.setdefault(_strongest(floors, sounds), "The passage with most noise left")
    return excerpts


def _listening(
    folder: Path,
    sounds: Sounds,
    account: Account,
    excerpts: dict[Span, str],
    passages: list[Passage],
) -> Iterator[str]:
    rate = sounds.recording.rate
    yield _tag("h2", "Listen")
    yield _tag("p", "Switch while it plays: the position is kept.")
    for span, reason in excerpts.items():
        caption = f"{reason}, from {span[0] / rate:.1f} to {span[1] / rate:.1f} s."
        yield _switch(caption, sounds.players(folder, span, account))
    longest = sorted(passages, key=lambda each: each.start - each.end)[:_MOST_PASSAGES]
    if passages:
        some = f"The {len(longest)} longest of {len(passages)} doubtful passages"
        yield _tag("h3", some if len(longest) < len(passages) else "Doubtful passages")
    for start, end, reason in sorted(longest):
        length = min(max(end - start + 1, _PASSAGE_SECONDS[0]), _PASSAGE_SECONDS[1])
        first = max(round((start - max(length - (end - start), 1) / 2) * rate), 0)
        span = first, min(first + round(length * rate), sounds.recording.samples)
        caption = f"{start:.2f} to {end:.2f} s: {reason}."
        yield _switch(caption, sounds.players(folder, span, account))


def _mixing_rows(found: dict[str, Any]) -> Iterator[list[object]]:
    for name, each in found["quantities"].items():
        if each.get("constant"):
            yield [name, "constant", "constant"]
        else:
            yield [name, each["r_hat"] or "needs two chains", each["ess"]]
    if found.get("output_r_hat"):
        yield ["the output, cell by cell", found["output_r_hat"], ""]


def _statistics(run: Run, summary: dict[str, Any]) -> Iterator[str]:
    judged = summary["diagnostics"]
    yield _tag("h3", "Convergence")
    yield _tag("p", f"This asks whether a longer run would change the result. {judged['verdict']}")
    if judged.get("quantities"):
        meaning = (
            "R-hat compares runs from different starts, and should be under 1.05. ESS counts the "
            "independent draws, and should be over 100. These are the worst of all chunks."
        )
        yield _tag("p", meaning) + _table(["quantity", "R-hat", "ESS"], _mixing_rows(judged))
    yield from map(_figure, checks.progress_panels(run.fits))
    yield _tag("h3", "Does the model fit the data?")
    predictive = checks.predictive_panel(run.residuals)
    missing = "No posterior predictive check was made: no data could be simulated."
    yield _figure(predictive) if predictive else _tag("p", missing)
    yield _tag("h3", "The plan")
    yield _tag("p", "A site is one of the model's unknowns. This is how each was found.")
    accepted = {site: f"{share:.0%}" for site, share in judged.get("acceptance", {}).items()}
    columns = "fit", "site", "method", "reason"
    rows = ([*(x[name] for name in columns), accepted.get(x["site"], "")] for x in summary["plan"])
    yield _table([*columns, "accepted" if accepted else ""], rows)
    yield _tag("h3", "Settings")
    settings = summary["input"] | summary["settings"] | summary["versions"]
    yield _tag("p", ", ".join(f"{k}: {v}" for k, v in settings.items() if v is not None))


def _expected_error(sounds: Sounds) -> Spectrogram:
    """The mean over the draws' squared deviations."""
    error = deepcopy(sounds.deviations[0].spectrogram)
    for other in sounds.deviations[1:]:
        error.sums += other.spectrogram.sums
        error.counts += other.spectrogram.counts
    return error


def _sections(folder: Path, run: Run, sounds: Sounds, summary: dict[str, Any]) -> Iterator[str]:
    account = account_of(run)
    meters = {"input": sounds.input} | sounds.stems
    pictures = {name: meter.spectrogram for name, meter in meters.items()}
    error = _expected_error(sounds)
    left = []
    if account.cleans:
        left = [passage for _, passage in sorted(noise_left(next(iter(sounds.stems.values()))))]
    passages = account.passages()
    if account.error_limit:
        name, limit = account.error_limit
        passages += uncertain(error, pictures[name], limit)

    level, headline, trust = verdict(run, account, summary, passages, bool(left))
    yield f'<div id="verdict" class="{level}"><p>{_tag("strong", headline)} {escape(trust)}</p>'
    yield from _levels(sounds, account)
    yield _list([*run.lines(summary), *(f"Warning: {each}" for each in summary["warnings"])])
    steps = next_steps(account, summary, level != "good")
    yield f"<p><b>What to try next</b></p>{_list(steps)}</div>"
    excerpts = _excerpts(sounds, account, left)
    yield from _listening(folder, sounds, account, excerpts, passages + left)
    if run.modes:
        yield _tag("h3", f"The chains gave {len(run.modes)} different answers")
        caption = "The first output as each has it. The result is their mean, with these weights."
        yield _switch(caption, sounds.modes())

    yield _tag("h2", "Input and outputs")
    yield _tag("p", "Time runs to the right, and frequency upwards. Brighter is louder.")
    top = pictures["input"].decibels.max()
    yield from (_figure(each.picture(name, "", top)) for name, each in pictures.items())
    if panels := account.panels():
        yield _tag("h2", "What the model found")
        yield from map(_figure, panels)

    yield f"<details><summary>{_tag('h2', 'Statistics')}</summary>"
    yield _tag("h3", "Where the result is uncertain")
    caption = (
        "The squared error that the fit expects in the first output, on the input's scale. "
        "Listen where it is bright. It takes the model as true, so real errors are larger."
    )
    yield _figure(account.error_panel() or error.picture("Expected error", caption, top))
    if run.fits:
        yield _tag("h3", "Other versions that fit")
        caption = (
            "Each draw is one guess at the truth, and the result is their mean. What all of them "
            "share is likely true. They sound rougher than the result, which has no guesswork."
        )
        yield _switch(caption, sounds.draws(next(iter(excerpts)), account))
    yield from _statistics(run, summary)
    yield "</details>"


def write_report(folder: Path, run: Run, sounds: Sounds, summary: dict[str, Any]) -> None:
    """Into the folder that holds the run's stems."""
    title = f"audiobayes {summary['job']}: {run.recording.name}"
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f'<meta name="format_version" content="{FORMAT_VERSION}">',
        f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
        *_sections(folder, run, sounds, summary),
        f"<script>{_SCRIPT}</script>",
    ]
    (folder / "report.html").write_text("\n".join(page), encoding="utf-8", errors="replace")
