"""Put the report together as one HTML file that needs no network and runs no script."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from audiobayes.pipeline import Run
from audiobayes.report import checks
from audiobayes.report.drawing import png
from audiobayes.report.panels import Panel
from audiobayes.report.sounds import Sounds
from audiobayes.summary import FORMAT_VERSION

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
figure { margin: 1.2rem 0 } figcaption { color: #444 } img, audio { width: 100% }
table { border-collapse: collapse } th, td { text-align: left; padding: .15rem 1.2rem .15rem 0 }
tr + tr { border-top: 1px solid #e4e4e4 }
#verdict { padding: .3rem 1rem; border-left: .4rem solid #b26a00; background: #fff6e5 }
#verdict.good { border-color: #1b7f3b; background: #ecf8ef }
"""
_HEADLINES = {
    True: "The result is stable.",
    False: "The result may still change.",
    None: "This run cannot tell whether the result is stable.",
}


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _player(mp3: bytes) -> str:
    return f'<audio controls src="data:audio/mpeg;base64,{b64encode(mp3).decode()}"></audio>'


def _figure(panel: Panel, mp3: bytes = b"") -> str:
    data = b64encode(png(panel)).decode()
    image = f'<img alt="{escape(panel.title)}" src="data:image/png;base64,{data}">'
    caption = f"<figcaption>{_tag('b', panel.title + '.')} {escape(panel.caption)}</figcaption>"
    return f"<figure>{caption}{image}{_player(mp3) if mp3 else ''}</figure>"


def _mixing_rows(found: dict[str, Any]) -> Iterator[list[object]]:
    for name, each in found["quantities"].items():
        if each.get("constant"):
            yield [name, "constant", "constant"]
        else:
            yield [name, each["r_hat"] or "needs two chains", each["ess"]]
    if found.get("output_r_hat"):
        yield ["the output, cell by cell", found["output_r_hat"], ""]


def _sections(run: Run, sounds: Sounds, summary: dict[str, Any], found: list[str]) -> Iterator[str]:
    judged, shortfall = summary["diagnostics"], run.findings.shortfall(summary["findings"])
    good, headline = judged["converged"] and not shortfall, _HEADLINES[judged["converged"]]
    if own := run.judgement(summary):
        good, headline = own.good, "The result is clear." if own.good else "The result is in doubt."
    yield f'<div id="verdict" class="{"good" if good else "doubtful"}">'
    said = own.advice if own else judged["verdict"]
    yield f"<p>{_tag('b', shortfall or headline)} {escape(said)}</p>"
    yield _list([*found, *(f"Warning: {each}" for each in summary["warnings"])])
    steps = checks.next_steps(summary, run.findings.idle_advice)
    yield f"<p><b>What to try next</b></p>{_list(steps)}</div>"

    yield _tag("h2", "Input and outputs")
    start, stop = (edge / run.recording.rate for edge in sounds.span)
    yield _tag("p", f"The pictures show all of it. The players have {start:.1f} to {stop:.1f} s.")
    top = sounds.tracks["input"].spectrogram.decibels.max()
    for name, track in sounds.tracks.items():
        yield _figure(track.spectrogram.picture(name, "", top), sounds.mp3(name))
    for name, sound in run.findings.played(sounds.span).items():
        caption = f"<figcaption>{_tag('b', name + '.')} Played with a plain tone.</figcaption>"
        yield f"<figure>{caption}{_player(sounds.encoded(sound[None]))}</figure>"

    yield _tag("h2", "Where the result is uncertain")
    yield _figure(run.findings.error_panel(top))
    yield _tag("h2", "What the model found")
    yield from map(_figure, run.findings.panels())

    yield _tag("h2", "Convergence")
    if judged.get("quantities"):
        yield _tag("p", "The worst over all chunks. R-hat should be under 1.05, and ESS over 100.")
        yield _table(["quantity", "R-hat", "ESS"], _mixing_rows(judged))
    yield from map(_figure, checks.progress_panels(run.fits))
    yield _tag("h2", "Does the model fit the data?")
    predictive = checks.predictive_panel(run.residuals)
    missing = "No posterior predictive check was made: no data could be simulated."
    yield _figure(predictive) if predictive else _tag("p", missing)

    yield _tag("h2", "The plan")
    accepted = {site: f"{share:.0%}" for site, share in judged.get("acceptance", {}).items()}
    rows = ([*line.values(), accepted.get(line["site"], "")] for line in summary["plan"])
    yield _table(["site", "method", "reason", "accepted" if accepted else ""], rows)
    yield _tag("h2", "Settings")
    settings = summary["input"] | summary["settings"] | summary["versions"]
    yield _tag("p", ", ".join(f"{k}: {v}" for k, v in settings.items() if v is not None))


def write_report(
    folder: Path, run: Run, sounds: Sounds, summary: dict[str, Any], found: list[str]
) -> None:
    """`found` is the job's findings in plain lines."""
    title = f"audiobayes {summary['job']}: {run.recording.name}"
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f'<meta name="format_version" content="{FORMAT_VERSION}">',
        f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
        *_sections(run, sounds, summary, found),
    ]
    (folder / "report.html").write_text("\n".join(page), encoding="utf-8", errors="replace")
