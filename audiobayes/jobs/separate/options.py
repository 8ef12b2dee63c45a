"""The options of `separate`."""

from dataclasses import dataclass
from typing import Any

from audiobayes.dsp.geometry import Geometry, checked_positions
from audiobayes.errors import AudioBayesError, whole_number
from audiobayes.io.recording import Recording
from audiobayes.jobs.options import Options, require_microphone
from audiobayes.jobs.separate.tuning import ALIGNED_SECONDS

MOST_MICROPHONES, MOST_SOURCES = 8, 8
_LOWEST_RATE = 4000


@dataclass(kw_only=True)
class SeparateOptions(Options):
    #: (microphones, 3) in metres.
    mics: Any = None
    sources: int | None = None
    #: A microphone counted from 1, "all", or None for the first that works.
    reference: int | str | None = None
    residual: bool = False

    def __post_init__(self) -> None:
        if self.sources is not None:
            self.sources = whole_number("sources", self.sources, 1, MOST_SOURCES)
        if isinstance(self.reference, str) and self.reference.isdecimal():
            self.reference = int(self.reference)
        if isinstance(self.reference, str) and self.reference != "all":
            raise AudioBayesError(
                f"reference cannot be {self.reference!r}. Give a microphone's number, or all."
            )
        if self.reference is not None and not isinstance(self.reference, str):
            self.reference = whole_number("reference", self.reference, 1, MOST_MICROPHONES)
        self.residual = bool(self.residual)
        if self.residual and self.preset == "paper":
            raise AudioBayesError("The paper's model has no residual. Leave one of the two out.")
        self.mics = None if self.mics is None else checked_positions(self.mics)

    @property
    def microphone(self) -> int:
        """The first one that is asked for, counted from 1."""
        return self.reference if isinstance(self.reference, int) else 1

    @property
    def explained_seconds(self) -> float:
        """The longest lag between two channels that is put down to the way of the sound."""
        return ALIGNED_SECONDS + (0 if self.mics is None else Geometry(self.mics).spacings.max())

    def own(self) -> dict[str, Any]:
        mics = None if self.mics is None else self.mics.tolist()
        return {
            "mics": mics,
            "sources": self.sources,
            "reference": self.reference,
            "residual": self.residual,
        }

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
        if self.mics is not None and len(self.mics) != count:
            raise AudioBayesError(
                f"The microphones' positions have {len(self.mics)} rows, but the input has "
                f"{count} channels. Give one row for each channel, in their order."
            )
        if self.mics is None and self.preset == "paper":
            raise AudioBayesError("The paper's model needs the microphones' positions. Give mics.")
        require_microphone(self.reference, count)
