"""The options of `separate`, checked before any work starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.inference.scope import Model
from audiobayes.models import spatial_nmf, spatial_sources
from audiobayes.options import Run, RunDefaults, require_microphone, resolve_run, whole_number
from audiobayes.recording import Recording
from audiobayes.separating.geometry import checked_positions
from audiobayes.separating.locating import MOST_SOURCES

MOST_MICROPHONES = 8
_LOWEST_RATE = 4000
_RUNS: RunDefaults = {
    "default": {"map": (1, 20), "gibbs": (2, 60)},
    "paper": {"map": (1, 500), "gibbs": (2, 40)},
}


@dataclass(frozen=True, eq=False)
class Options:
    run: Run
    positions: np.ndarray | None
    sources: int | None
    #: A microphone counted from 1, "all", or None for the first that works.
    reference: int | str | None

    @property
    def stock_model(self) -> Model:
        if self.run.preset == "default":
            return spatial_sources.spatial_sources
        return spatial_nmf.proper if self.run.method == "gibbs" else spatial_nmf.published

    def settings(self) -> dict[str, Any]:
        mics = None if self.positions is None else self.positions.tolist()
        return {"mics": mics, "sources": self.sources, "reference": self.reference}

    def check_against(self, recording: Recording) -> None:
        count = recording.channels
        if not 2 <= count <= MOST_MICROPHONES:
            fix = "Try denoise, hpss or enhance" if count == 1 else "Drop some"
            raise AudioBayesError(
                f"The input has {count} channel{'s' * (count > 1)}, and separate takes 2 to "
                f"{MOST_MICROPHONES}. {fix}."
            )
        if recording.rate < _LOWEST_RATE:
            raise AudioBayesError(f"separate needs a sample rate of {_LOWEST_RATE} Hz or more.")
        if self.positions is not None and len(self.positions) != count:
            raise AudioBayesError(
                f"The microphones' positions have {len(self.positions)} rows, but the input has "
                f"{count} channels. Give one row for each channel, in their order."
            )
        if self.positions is None and self.run.preset == "paper":
            raise AudioBayesError("The paper's model needs the microphones' positions. Give mics.")
        require_microphone(self.reference, count)


def resolve_options(
    *, mics: Any = None, sources: Any = None, reference: Any = None, **run_options: Any
) -> Options:
    if sources is not None:
        sources = whole_number("sources", sources, 1, MOST_SOURCES)
    if isinstance(reference, str) and reference.isdecimal():
        reference = int(reference)
    if isinstance(reference, str) and reference != "all":
        raise AudioBayesError(
            f"reference cannot be {reference!r}. Give a microphone's number, or all."
        )
    if reference is not None and not isinstance(reference, str):
        reference = whole_number("reference", reference, 1, MOST_MICROPHONES)
    positions = None if mics is None else checked_positions(mics)
    return Options(resolve_run(_RUNS, **run_options), positions, sources, reference)
