"""One job on one recording: its stems as they come, and then all that it found."""

import pickle
import sys
import tempfile
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import repeat
from typing import Any

import numpy as np
from tqdm import tqdm

from audiobayes import driver
from audiobayes.dsp.chunks import Chunk, Delay, Stems
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.fitting.progress import Progress
from audiobayes.inference.plan import Plan, PlanLine
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Job, Output, Preset
from audiobayes.jobs.kept import Kept
from audiobayes.jobs.options import Options
from audiobayes.summary import build_summary

_BAR = "{percentage:3.0f}% |{bar}| {remaining} left{postfix}"
#: The draws that a report plays, and from which it estimates the error.
REPORT_DRAWS = 3
#: What the draws carry from chunk to chunk goes to disk past this many bytes.
_MOST_HELD_BYTES = 20_000_000


class _Joiner:
    """From the stems of consecutive chunks to consecutive pieces of the whole."""

    def __init__(self, preset: Preset, independent: bool) -> None:
        lags = preset.stem_lags
        self.fade = preset.chunking.crossfade(independent)
        self.delay = None if lags is None else Delay(lags, preset.recording.samples)

    def push(self, stems: Stems, last: bool) -> Stems:
        joined = self.fade.push(stems, last)
        return self.delay.push(joined, last) if self.delay else joined


class Run:
    """Draw on `stems` to the end, and then ask for the rest."""

    def __init__(
        self, job: Job, options: Options, recording: Recording, preset: Preset | None = None
    ) -> None:
        options.check_against(recording)
        self.job = job
        self.options = options
        self.recording = recording
        self.started = time.perf_counter()
        with options.settings.on_device():  # a preset may run a network over the recording
            self.preset = preset or job.presets[options.preset](recording, options)
        self.findings = job.findings(self.preset)
        self.draws = options.draws or (REPORT_DRAWS if options.report else 0)
        #: For a job with no stems, the findings of each draw.
        self.versions = [job.findings(self.preset) for _ in range(self.draws) if job.drawn_tables]
        #: What the draws are drawn from, in plain words.
        self.origin = "Nothing was fitted, so the draws are all alike."
        #: Of each fit that made the outputs; and for a report, its predictive check's quantiles.
        self.fits: list[FitInfo] = []
        self.residuals: list[np.ndarray] = []
        #: For a report: each mode's weight and stems, in the first chunk that has several.
        self.modes: list[tuple[float, Stems]] = []
        self.kept: list[Kept] = []
        #: By the name of the fit, and then of the site.
        self.plans: dict[str, dict[str, PlanLine]] = {}
        #: The latent sites in the latest chunk that was fitted.
        self.sites: Arrays = {}
        self._warnings: dict[str, None] = {}

    def stems(self, quiet: bool) -> Generator[Stems, None, None]:
        """Consecutive pieces of the stems. After each come its draws, one at a time."""
        recording = self.preset.recording
        chunks = self.preset.chunking.chunks(recording.stream(), recording.samples)
        shown: Any = {"disable": quiet or None, "leave": False, "bar_format": _BAR, "miniters": 0}
        bar = tqdm(total=recording.samples, file=sys.stderr, **shown)
        due = 0

        def watch(chunk: Chunk, sampler: Progress) -> None:
            """The bar moves through a chunk with its sweeps, and back if they have to go on."""
            if chunk.index == due:
                done, planned, warmup, thinning = sampler
                stage = f"sweep {done} of {planned}, warm-up {warmup}, thinning {thinning}"
                bar.set_postfix_str(stage, refresh=False)
                bar.update(chunk.start + chunk.audio.shape[1] * done // planned - bar.n)

        announced = set[str]()

        def announce(plan: Plan) -> None:
            if not bar.disable and str(plan) not in announced:
                announced.add(str(plan))
                bar.write(f"Fitting by this plan:\n{plan}", file=sys.stderr)

        def finished(tasks: Iterable[driver.Task]) -> Iterator[driver.Task]:
            nonlocal due
            for task in tasks:
                due = task.chunk.index + 1
                bar.update(task.chunk.stop - bar.n)
                yield task

        with bar, closing(driver.drive(self.preset, chunks, watch, announce)) as tasks:
            yield from self.joined(finished(tasks))

    def joined(self, tasks: Iterable[driver.Task]) -> Iterator[Stems]:
        """`stems`, from the finished task of each chunk."""
        joiner = _Joiner(self.preset, independent=False)
        span = [0, 0]
        inputs = self.recording.read((span[0], span[1]) for _ in repeat(None))
        with (
            self.options.settings.on_device(),
            tempfile.SpooledTemporaryFile(_MOST_HELD_BYTES) as earlier,
            tempfile.SpooledTemporaryFile(_MOST_HELD_BYTES) as later,
        ):
            for task in tasks:
                chunk = task.chunk
                self._note(task)
                piece = joiner.push(_finite(task.output.stems), chunk.last)
                length = max((stem.shape[1] for stem in piece.values()), default=0)
                if (
                    joiner.delay and length
                ):  # what a channel has beyond the common clock goes to one stem
                    name = list(piece)[-1]
                    span[:] = span[1], span[1] + length
                    piece[name] += next(inputs) - sum(piece.values())
                if length:
                    yield piece

                earlier, later = later, earlier
                earlier.seek(0)
                later.seek(0)
                for number, drawn in enumerate(self._drawn(chunk, task.output)):
                    if self.versions:
                        self.versions[number].add(chunk, drawn)
                        continue
                    own = pickle.load(earlier) if chunk.index else _Joiner(self.preset, True)
                    deviations = own.push(_finite(drawn), chunk.last)
                    pickle.dump(own, later)
                    if length:
                        yield {draws.named(n, number): piece[n] + deviations[n] for n in piece}

    def _drawn(self, chunk: Chunk, output: Output) -> Iterator[Any]:
        if not (output.draws and self.draws):
            zeros = {name: np.zeros_like(stem) for name, stem in output.stems.items() if self.draws}
            yield from repeat(zeros or output.facts, self.draws)
            return
        drawn = output.draws(self.draws, self.preset.rng(chunk).spawn(1)[0])
        for _ in range(self.draws):
            with tracing():
                one = next(drawn)
            yield one

    def _note(self, task: driver.Task) -> None:
        self.findings.add(task.chunk, task.output.facts)
        self._warnings |= dict.fromkeys(task.output.warnings)
        if self.options.report and not self.modes:
            self.modes = driver.in_each_mode(self.preset, task)
        fits = [each for each in task.fits if each.fit.editable]
        if fits:
            self.sites = {}
        for fit, posterior in fits:
            self.sites |= posterior.state
            self._warnings |= dict.fromkeys(posterior.info.warnings)
            if self.options.edits.name or not fit.preliminary:
                self._note_plan(fit.name, posterior.info.plan)
            if posterior.keep and self.options.keep:
                with tracing():
                    self.kept.append(Kept.of(posterior, task.chunk, self.recording.rate))
            if fit.preliminary:
                continue
            self.fits.append(posterior.info)
            if self.draws:
                self.origin = draws.origin(posterior)
            if self.options.report:
                with tracing():
                    quantiles = posterior.residual_quantiles()
                if quantiles is not None:
                    self.residuals.append(quantiles)

    def _note_plan(self, name: str, lines: Iterable[PlanLine]) -> None:
        """An edit may act only in some chunks, so a line by gradients prevails."""
        plan = self.plans.setdefault(name, {})
        for line in lines:
            if line.site not in plan or line.method in ("SVI", "NUTS"):
                plan[line.site] = line

    def warnings(self) -> list[str]:
        """Those of the job and of its fits."""
        found = [*self.findings.warnings(), *self._warnings]
        if not self.fits and self.findings.nothing_fitted:
            found.insert(0, self.findings.nothing_fitted)
        if not self.fits and self.options.edits.name:
            found.append("Nothing had to be fitted, so the edited model was not run.")
        stored = {name for each in self.kept for name in each.groups["posterior"]}
        if self.fits and (missing := [name for name in self.options.keep if name not in stored]):
            found.append(f"No fit had the site {missing[0]!r}, so it is not kept.")
        return found

    def lines(self, summary: dict[str, Any]) -> list[str]:
        """Its findings in plain words."""
        lines = self.findings.lines(summary["findings"])
        return [*lines, self.origin] if self.options.draws else lines

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        return self.findings.tables()

    def summary(self) -> dict[str, Any]:
        summary = build_summary(
            self.job.name,
            self.recording,
            self.options.as_dict(),
            self.findings.as_dict(),
            self.plans,
            self.fits,
            self.warnings(),
            time.perf_counter() - self.started,
        )
        return summary | {"draws": self.origin} if self.options.draws else summary


def _finite(stems: Stems) -> Stems:
    if not all(np.isfinite(stem).all() for stem in stems.values()):
        raise FloatingPointError("The fit broke down. Please report this recording.")
    return stems
