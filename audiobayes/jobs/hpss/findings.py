"""What `hpss` reports: the drums' share of the energy, and their spectra."""

from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.jobs.base import Findings
from audiobayes.jobs.hpss import tuning
from audiobayes.report.panels import Lines, Panel


class HpssFindings(Findings):
    nothing_fitted = (
        "The recording is silent or too short to split, so all of it is called harmonic."
    )
    error_limit = "input", tuning.DOUBTFUL_ERROR
    #: Logs of the harmonic and the percussive energy, so that no level overflows. A row for the
    #: output is followed by one for each chain, if in any chunk they found different splits.
    log_energies: Any = np.full((1, 2), -np.inf)
    #: The hertz, and the shared spectra of the latest chunk, if the model has any.
    bases: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, chunk: Chunk, facts: Any) -> None:
        if not facts:
            return
        (spectra, share, self.bases, splits), own = facts, chunk.own_frames
        power, scale = spectra.power, spectra.sound.scale
        energies = [
            [np.vdot(part[own] ** 2, power[own]) + 1e-30 for part in (1 - each, each)]
            for each in (share, *splits)
        ]
        self.log_energies = np.logaddexp(self.log_energies, np.log(energies) + 2 * np.log(scale))
        if self.options.report:
            hertz = spectra.transform.frequencies(self.recording.rate)
            self.add_error(chunk, hertz, share * (1 - share) * power, scale)

    def as_dict(self) -> dict[str, Any]:
        if not np.isfinite(totals := np.logaddexp(*self.log_energies.T)).all():
            return {"percussive_share": None}
        share, *splits = np.exp(self.log_energies[:, 1] - totals).round(3).tolist()
        return {"percussive_share": share} | ({"splits": sorted(splits)} if splits else {})

    def lines(self, found: dict[str, Any]) -> list[str]:
        if (share := found["percussive_share"]) is None:
            return []
        lines = [f"The percussive stem holds {share:.0%} of the stems' energy."]
        if splits := found.get("splits"):
            lines.append(
                f"Several splits fit this recording. The output averages {len(splits)} of them, "
                f"whose percussive share runs from {splits[0]:.0%} to {splits[-1]:.0%}. "
                "That range is not a credible interval."
            )
        return lines

    def headline(self, found: dict[str, Any]) -> str:
        return "The drums were split from the rest."

    def advice(self, found: dict[str, Any], doubtful: bool) -> list[str]:
        if self.options.preset != "default":
            return ["--preset default usually splits better."]
        residual = "--residual puts breath and distortion in a third file, for purer notes."
        untrained = "--preset untrained may suit music that is unlike a band."
        return [residual] * (not self.options.residual) + [untrained]

    def panels(self) -> list[Panel]:
        if self.bases is None:
            return []
        hertz, powers = self.bases
        levels = 10 * np.log10(powers[:, 1:] / powers.max() + 1e-8)
        series = {f"basis {number}": level for number, level in enumerate(levels, 1)}
        caption = (
            "The spectra that the percussive stem is made from, in the last chunk. Drums are "
            "broad. A row of sharp peaks means that a note was taken for a drum."
        )
        return [Lines("Shared bases", caption, hertz[1:], series, "Hz", "dB", log_x=True)]
