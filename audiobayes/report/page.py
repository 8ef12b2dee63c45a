"""Put the report together as one HTML file that needs no network."""

import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from audiobayes.pipeline import Run
from audiobayes.report import checks
from audiobayes.report.drawing import png
from audiobayes.report.panels import Panel, Passage
from audiobayes.report.sounds import Players, Sounds
from audiobayes.report.verdict import next_steps, uncertain, verdict
from audiobayes.summary import FORMAT_VERSION

#: So many of the longest doubtful passages are played, each for between so many seconds.
_MOST_PASSAGES, _PASSAGE_SECONDS = 8, (2.0, 5.0)
#: A flag, with any value.
_FLAG, _AS_CODE = (
    re.compile(r"--[a-z-]+( ([A-Z\d][\w:.]*\b|speech|music|gibbs|default|untrained|cli[\w,]+))?"),
    r"<code>\g<0></code>",
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 1rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: break-word }
h1 { font-size: 1.3rem; overflow-wrap: anywhere } ul { padding-left: 1.2rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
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
    listed = "".join(_tag("li", item) for item in items)
    return f"<ul>{_FLAG.sub(_AS_CODE, listed)}</ul>"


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


def _listening(folder: Path, sounds: Sounds, passages: list[Passage]) -> Iterator[str]:
    rate, samples = sounds.recording.rate, sounds.recording.samples
    yield _tag("h2", "Listen")
    caption = "From {:.1f} to {:.1f} s. Switch while it plays: the position is kept."
    yield _switch(
        caption.format(*(x / rate for x in sounds.span)), sounds.players(folder, sounds.span)
    )
    longest = sorted(passages, key=lambda each: each.start - each.end)[:_MOST_PASSAGES]
    if passages:
        some = f"The {len(longest)} longest of {len(passages)} doubtful passages"
        yield _tag("h3", some if len(longest) < len(passages) else "Doubtful passages")
    for start, end, reason in sorted(longest):
        length = min(max(end - start + 1, _PASSAGE_SECONDS[0]), _PASSAGE_SECONDS[1])
        first = max(round((start - max(length - (end - start), 1) / 2) * rate), 0)
        span = first, min(first + round(length * rate), samples)
        yield _switch(f"{start:.2f} to {end:.2f} s: {reason}.", sounds.players(folder, span))
    if sounds.run.fits:
        yield _tag("h3", "Other versions that fit")
        caption = (
            "Each draw is one guess at the truth, and the result is their mean. What all of them "
            "share is likely true. They sound rougher than the result, which has no guesswork."
        )
        yield _switch(caption, sounds.draws())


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
    yield _tag("h2", "Convergence")
    yield _tag("p", f"This asks whether a longer run would change the result. {judged['verdict']}")
    if judged.get("quantities"):
        meaning = (
            "R-hat compares runs from different starts, and should be under 1.05. ESS counts the "
            "independent draws, and should be over 100. These are the worst of all chunks."
        )
        yield _tag("p", meaning) + _table(["quantity", "R-hat", "ESS"], _mixing_rows(judged))
    yield from map(_figure, checks.progress_panels(run.fits))
    yield _tag("h2", "Does the model fit the data?")
    predictive = checks.predictive_panel(run.residuals)
    missing = "No posterior predictive check was made: no data could be simulated."
    yield _figure(predictive) if predictive else _tag("p", missing)
    yield _tag("h2", "The plan")
    yield _tag("p", "A site is one of the model's unknowns. This is how each was found.")
    accepted = {site: f"{share:.0%}" for site, share in judged.get("acceptance", {}).items()}
    rows = ([*line.values(), accepted.get(line["site"], "")] for line in summary["plan"])
    yield _table(["site", "method", "reason", "accepted" if accepted else ""], rows)
    yield _tag("h2", "Settings")
    settings = summary["input"] | summary["settings"] | summary["versions"]
    yield _tag("p", ", ".join(f"{k}: {v}" for k, v in settings.items() if v is not None))


def _sections(folder: Path, run: Run, sounds: Sounds, summary: dict[str, Any]) -> Iterator[str]:
    findings, pictures = run.findings, sounds.spectrograms
    passages = findings.passages()
    if findings.error_limit:
        name, limit = findings.error_limit
        passages += uncertain(findings.expected_error, pictures[name], limit)
    level, headline, trust = verdict(run, summary, passages)
    yield f'<div id="verdict" class="{level}"><p>{_tag("strong", headline)} {escape(trust)}</p>'
    yield _list([*run.lines(summary), *(f"Warning: {each}" for each in summary["warnings"])])
    yield f"<p><b>What to try next</b></p>{_list(next_steps(run, summary, level != 'good'))}</div>"
    yield from _listening(folder, sounds, passages)

    yield _tag("h2", "Input and outputs")
    yield _tag("p", "Time runs to the right, and frequency upwards. Brighter is louder.")
    top = pictures["input"].decibels.max()
    yield from (_figure(each.picture(name, "", top)) for name, each in pictures.items())
    yield _tag("h2", "Where the result is uncertain")
    yield _figure(findings.error_panel(top))
    if panels := findings.panels():
        yield _tag("h2", "What the model found")
        yield from map(_figure, panels)
    yield from _statistics(run, summary)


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
