"""The one loop that every job runs: cut, analyse, fit, render, join."""

import math
import sys
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict, is_dataclass, replace
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.fitting import CustomModel, Posterior, fit
from audiobayes.inference.fitting.progress import Progress, watched
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording, advanced
from audiobayes.jobs import draws
from audiobayes.jobs.base import Analysis, Findings, Job, Judgement, Preset, Rendered
from audiobayes.jobs.options import Options
from audiobayes.jobs.teams import in_order
from audiobayes.kept import Kept
from audiobayes.summary import build_summary

_BAR = "{percentage:3.0f}% |{bar}| {remaining} left{postfix}"


class _Solved(NamedTuple):
    #: For each of a chunk's fits: its analysis, its posterior, and the part of that which is heard.
    fits: list[tuple[Analysis, Posterior, Posterior]]
    view: Any
    #: If that needed no carry, and was done with the fits.
    rendered: Rendered | None = None


def draw_name(name: str, number: int) -> str:
    """Of a stem or a file, in the draw that is counted from 0."""
    stem, dot, suffix = name.partition(".")
    return f"draws/{stem}_{number + 1:03d}{dot}{suffix}"


def with_draws(stems: Stems, deviations: Stems) -> Stems:
    """The deviations become the draws, in place."""
    means = {draw_name(name, 0)[:-3]: stem for name, stem in stems.items()}
    for name, each in deviations.items():
        each += means[name[:-3]]
    return stems | deviations


def _on_own_clocks(
    pieces: Iterator[Stems], lags: np.ndarray, recording: Recording
) -> Generator[Stems, None, None]:
    """Undo the channels' alignment. What a channel has beyond the common clock goes to one stem."""
    first, span = next(pieces), [0, 0]
    inputs = recording.read((span[0], span[1]) for _ in repeat(None))
    rows = (np.concatenate([*piece.values()]) for piece in chain([first], pieces))
    for block in advanced(rows, np.tile(-lags, len(first)), recording.samples):
        stems = dict(zip(first, np.split(block, len(first)), strict=True))
        own = [name for name in stems if "/" not in name]
        span[:] = (span[1], span[1] + len(block.T))
        stems[own[-1]] += next(inputs) - sum(stems[name] for name in own)
        yield stems


def _show(bar: tqdm, first: int, samples: int, sampler: Progress) -> None:
    """Move the bar through a chunk as its sweeps go. It moves back if they have to go on."""
    done, planned, warmup, thinning = sampler
    stage = f"sweep {done} of {planned}, warm-up {warmup}, thinning {thinning}"
    bar.set_postfix_str(stage, refresh=False)
    bar.update(first + min(samples, bar.total - first) * done // planned - bar.n)


class Run:
    """One job on one recording: draw on `stems` to the end, then ask for the rest."""

    def __init__(
        self, job: Job, options: Options, recording: Recording, preset: Preset | None = None
    ) -> None:
        self.job, self.options, self.recording = job, options, recording
        self.started = time.perf_counter()
        #: The run of a job that comes first, and what this one works on: its stem, or the input.
        self.first, self.source = None, recording
        if not preset and (earlier := job.first(options)):
            own = earlier.configure(seed=options.settings.seed, device=options.settings.device)
            self.first = Run(earlier, own, recording)
            pieces = (stem for piece in self.first.stems(quiet=True) for stem in piece.values())
            self.source = recording.replaced(pieces)
        with options.settings.on_device():  # a preset may run a network over the recording
            self.preset = preset or job.presets[options.preset](self.source, options)
        if self.preset.lags is not None:
            self.source = self.source.advanced(self.preset.lags)
        self.findings = job.findings(recording, self.preset)
        #: Of each chunk's fit; and for a report, the quantiles of its predictive check.
        self.fits, self.residuals = list[FitInfo](), list[np.ndarray]()
        #: The latent sites in the latest one.
        self.sites: Arrays = {}
        self.kept = list[Kept]()
        #: How many draws are made, and the samples in which they are more than copies.
        self.draws, self.drawn_span = 0, (0, recording.samples)
        #: For the draws of a job with no stems, the findings of each; and what all are drawn from.
        self.versions: list[Findings] = []
        self.origin = "Nothing was fitted, so the draws are all alike."
        self.draw(options.draws, self.drawn_span)

    def draw(self, count: int, span: tuple[int, int]) -> None:
        """Ask for draws, before the stems are taken."""
        self.draws, self.drawn_span, job = count, span, self.job
        count *= bool(job.drawn_tables)
        self.versions = [job.findings(self.recording, self.preset) for _ in range(count)]

    def stems(self, quiet: bool) -> Generator[Stems, None, None]:
        """Consecutive pieces of the audio outputs and their draws, with a bar on a terminal."""
        pieces, lags = self._pieces(quiet), self.preset.lags
        if lags is not None and self.preset.keeps_clocks:
            pieces = _on_own_clocks(pieces, lags, self.recording)
        return pieces

    def _pieces(self, quiet: bool) -> Generator[Stems, None, None]:
        preset, recording, tails, loose = self.preset, self.source, Stems(), Stems()
        carry, hop, joined = preset.carry, preset.chunking.hop, preset.chunking.joined
        span, due = [0, 0], 0  # of the latest piece; and the chunk that the bar follows
        inputs = self.recording.read((span[0], span[1]) for _ in repeat(None))
        shown = {"disable": quiet or None, "leave": False, "file": sys.stderr, "bar_format": _BAR}
        shown |= {"miniters": 0}  # a sampler may move the bar back
        with self.options.settings.on_device(), ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=recording.samples, **shown))

            def solved(chunk: Chunk) -> _Solved:
                show = partial(_show, bar, chunk.first_frame * hop, chunk.audio.shape[1])
                with watched(lambda sampler: show(sampler) if chunk.index == due else None):
                    analysis = self.analyse(carry, chunk)
                    found = self.solved(chunk, analysis, self.fitted(chunk, analysis))
                if preset.in_turn or preset.renders_in_turn:
                    return found
                heard = found.fits[-1][2] if found.fits else None
                return found._replace(rendered=preset.render(carry, chunk, found.view, heard))

            chunks = preset.chunking.chunks(recording.stream(), recording.samples)
            # A user's model may keep any state of its own, so it is never run from two threads.
            each: Any = in_order(solved, chunks, self.options.settings.chains)
            if preset.in_turn or self.options.custom:
                each = ((chunk, solved(chunk)) for chunk in chunks)
            for chunk, found in stack.enter_context(closing(each)):
                stems, deviations, carry = self.render(carry, chunk, found)
                due = chunk.index + 1
                bar.update(chunk.first_frame * hop + chunk.audio.shape[1] - bar.n)
                stems, tails = joined(tails, stems, chunk.last)
                deviations, loose = joined(loose, deviations, chunk.last, independent=True)
                if self.first:  # what it took out goes to the last stem, so that they add up
                    name = [*stems][-1]
                    span[:] = span[1], span[1] + stems[name].shape[1]
                    stems[name] = stems[name] + next(inputs) - sum(stems.values())
                yield with_draws(stems, deviations)

    def analyse(self, carry: Any, chunk: Chunk) -> Analysis:
        """The data are told their frames' spacing, for the posterior's coordinates."""
        analysis = self.preset.analyse(carry, chunk)
        if not (analysis.data and hasattr(first := analysis.data[0], "hop_seconds")):
            return analysis
        hop = self.preset.chunking.hop // analysis.frames_per_hop
        change: Any = replace if is_dataclass(first) else type(first)._replace
        first = change(first, hop_seconds=hop / self.recording.rate)
        return analysis._replace(data=(first, *analysis.data[1:]))

    def custom(self, analysis: Analysis) -> CustomModel | None:
        custom = self.options.custom
        return custom.as_edit_of(analysis.model) if custom and analysis.model else custom

    def fitted(self, chunk: Chunk, analysis: Analysis) -> Posterior | None:
        if not analysis.data:
            return None
        model = self.custom(analysis) or analysis.model or self.preset.model_for(self.options)
        keywords = asdict(self.options.settings)
        keywords["seed"] = keywords["seed"], chunk.index
        keywords["iterations"] = math.ceil(analysis.effort * keywords["iterations"])
        keep = [site for site in self.options.keep if site not in analysis.others]
        return fit(model, *analysis.data, start=analysis.start, keep=keep, **keywords)

    def _note(
        self, chunk: Chunk, analysis: Analysis, posterior: Posterior, heard: Posterior
    ) -> None:
        info, before = heard.info, analysis.before
        if before and self.options.custom:
            lines = (*info.plan, *before.info.plan)
            warnings = (*info.warnings, *before.info.warnings)
            info = replace(info, plan=lines, warnings=warnings)
        self.fits.append(info)
        self.sites |= {**(before.state if before else {}), **posterior.state}
        if posterior.keep and self.options.keep:
            n = analysis.frames_per_hop
            self.kept.append(Kept.of(posterior, chunk.finer(n), self.preset.chunking.hop // n))
        if self.options.report and (quantiles := posterior.residual_quantiles()) is not None:
            self.residuals.append(quantiles)

    def solved(self, chunk: Chunk, analysis: Analysis, posterior: Posterior | None) -> _Solved:
        """With any further fits that the chunk takes."""
        fits = []
        while posterior:
            fits.append((analysis, posterior, heard := self.preset.heard(posterior)))
            analysis = self.preset.further(analysis.view, heard)
            posterior = self.fitted(chunk, analysis)
        return _Solved(fits, analysis.view)

    def render(self, carry: Any, chunk: Chunk, solved: _Solved) -> tuple[Stems, Stems, Any]:
        """The chunk's stems, how their draws deviate from them, and the next chunk's carry."""
        runs_models = self.draws or self.options.report or self.options.keep
        with tracing() if runs_models else nullcontext():
            return self._rendered(carry, chunk, solved)

    def _rendered(self, carry: Any, chunk: Chunk, solved: _Solved) -> tuple[Stems, Stems, Any]:
        heard, self.sites = None, {} if solved.fits else self.sites
        for analysis, posterior, heard in solved.fits:
            self._note(chunk, analysis, posterior, heard)
        rendered = solved.rendered or self.preset.render(carry, chunk, solved.view, heard)
        deviations = self._deviations(chunk, rendered, heard) if self.draws else {}
        if not all(np.isfinite(stem).all() for stem in (rendered.stems | deviations).values()):
            raise FloatingPointError("The fit broke down. Please report this recording.")
        self.findings.add(chunk, rendered.facts)
        return rendered.stems, deviations, rendered.carry

    def _deviations(self, chunk: Chunk, rendered: Rendered, posterior: Posterior | None) -> Stems:
        count, (stems, _, facts, vary) = self.draws, rendered
        varied: Iterable[Any] = (
            {n: 0.0 * x for n, x in stems.items()} or facts for _ in range(count)
        )
        first, (start, stop) = chunk.first_frame * self.preset.chunking.hop, self.drawn_span
        if posterior and vary and start - chunk.audio.shape[1] < first < stop:
            rng, self.origin = self.preset.rng(chunk).spawn(1)[0], draws.origin(posterior)
            states = draws.states(posterior, self.preset.drawn, count, rng, self.preset.one_chain)
            varied = (vary(each, rng) for each in states)
        found: Stems = {}
        for number, each in enumerate(varied):
            if self.versions:
                self.versions[number].add(chunk, each)
            found |= {draw_name(name, number): each[name] for name in stems}
        return found

    def lines(self, summary: dict[str, Any]) -> list[str]:
        """Its findings in plain words."""
        found, first = summary["findings"], self.first
        earlier = first.findings.lines(found[first.job.name]) if first else []
        return (
            earlier
            + self.findings.lines(found)
            + [summary.get("draws", "")] * bool(self.options.draws)
        )

    def judgement(self, summary: dict[str, Any]) -> Judgement | None:
        """The job's own, in place of the verdict of a sampler that was not run to be judged."""
        found = summary["diagnostics"]
        short = found["converged"] is None and found.get("quantities") == {}
        plain = short and self.options.settings.chains == 1
        return self.findings.judgement(summary["findings"]) if plain else None

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        return (self.first.tables() if self.first else {}) | self.findings.tables()

    def summary(self) -> dict[str, Any]:
        found, settings = self.findings, self.options.as_dict()
        warnings = filter(None, ["" if self.fits else found.nothing_fitted, *found.warnings()])
        first = {self.first.job.name: self.first.findings.as_dict()} if self.first else {}
        parts = self.recording, settings, found.as_dict() | first, self.fits, warnings
        summary = build_summary(self.job.name, *parts, time.perf_counter() - self.started)
        return summary | ({"draws": self.origin} if self.options.draws else {})
