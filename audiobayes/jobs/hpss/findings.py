"""What `hpss` reports: the drums' share of the energy, and their spectra."""

from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.jobs.base import Findings
from audiobayes.jobs.hpss.splitting import Split


class HpssFindings(Findings):
    nothing_fitted = (
        "The recording is silent or too short to split, so all of it is called harmonic."
    )
    #: Logs of the harmonic and the percussive energy, so that no level overflows. A row for the
    #: output is followed by one for each chain, if in any chunk they found different splits.
    log_energies: Any = np.full((1, 2), -np.inf)
    #: The hertz, and the shared spectra of the latest chunk, if the model has any.
    bases: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, chunk: Chunk, facts: Split | None) -> None:
        if not facts:
            return
        spectra = facts.music.spectra
        own = chunk.own_frames(spectra.grid.transform.hop)
        power = facts.music.power[own] * spectra.grid.widths
        energies = [
            [np.vdot(part[own] ** 2, power) + 1e-30 for part in (1 - share, share)]
            for share in (facts.share, *facts.modes)
        ]
        logs = np.log(energies) + 2 * np.log(spectra.sound.scale)
        self.log_energies = np.logaddexp(self.log_energies, logs)
        self.bases = None if facts.bases is None else (spectra.grid.hertz, facts.bases)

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
