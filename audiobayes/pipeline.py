"""The one loop that every job runs: cut, analyse, fit, render, join."""

import sys
import time
from collections.abc import Generator
from dataclasses import asdict
from typing import Any

import numpy as np
from tqdm import tqdm

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.inference.diagnostics import FitInfo
from audiobayes.inference.fitting import Posterior, fit
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Job, Preset
from audiobayes.jobs.options import Options
from audiobayes.summary import build_summary

_BAR = "{percentage:3.0f}% |{bar}| {remaining} left"


class Run:
    """One job on one recording: draw on `stems` to the end, then ask for the rest."""

    def __init__(
        self, job: Job, options: Options, recording: Recording, preset: Preset | None = None
    ) -> None:
        self.job, self.options, self.recording = job, options, recording
        self.started = time.perf_counter()
        self.preset = preset or job.presets[options.preset](recording, options)
        self.findings = job.findings(recording, self.preset)
        #: Of each chunk's fit; and for a report, the quantiles of its predictive check.
        self.fits, self.residuals = list[FitInfo](), list[np.ndarray]()
        #: The latent sites in the latest one.
        self.sites: Arrays = {}

    def stems(self, quiet: bool) -> Generator[Stems, None, None]:
        """Consecutive pieces of the audio outputs, with a bar if stderr is a terminal."""
        preset, recording, tails = self.preset, self.recording, Stems()
        carry, hop = preset.carry, preset.chunking.hop
        shown = {"disable": quiet or None, "leave": False, "file": sys.stderr, "bar_format": _BAR}
        with self.options.settings.on_device(), tqdm(total=recording.samples, **shown) as bar:
            for chunk in preset.chunking.chunks(recording.stream(), recording.samples):
                bar.update(chunk.first_own_frame * hop - bar.n)
                stems, carry = self.step(carry, chunk)
                final, tails = preset.chunking.joined(tails, stems, chunk.last)
                yield final

    def step(self, carry: Any, chunk: Chunk) -> tuple[Stems, Any]:
        """The chunk's stems, and the next chunk's carry."""
        analysis, posterior = self.preset.analyse(carry, chunk), None
        if analysis.data:
            model = self.options.custom or self.preset.model_for(self.options)
            keywords = asdict(self.options.settings)
            keywords["seed"] = keywords["seed"], chunk.index
            posterior = fit(model, *analysis.data, start=analysis.start, **keywords)
        return self.render(carry, chunk, analysis, posterior)

    def render(
        self, carry: Any, chunk: Chunk, analysis: Analysis, posterior: Posterior | None
    ) -> tuple[Stems, Any]:
        stems, carry, facts = self.preset.render(carry, chunk, analysis.view, posterior)
        if not all(np.isfinite(stem).all() for stem in stems.values()):
            raise FloatingPointError("The fit broke down. Please report this recording.")
        self.findings.add(chunk, facts)
        if posterior:
            self.fits.append(posterior.info)
            self.sites = posterior.state
            if self.options.report and (quantiles := posterior.residual_quantiles()) is not None:
                self.residuals.append(quantiles)
        return stems, carry

    def summary(self) -> dict[str, Any]:
        found, settings = self.findings, self.options.as_dict()
        warnings = filter(None, ["" if self.fits else found.nothing_fitted, *found.warnings()])
        parts = self.recording, settings, found.as_dict(), self.fits, warnings
        return build_summary(self.job.name, *parts, time.perf_counter() - self.started)
