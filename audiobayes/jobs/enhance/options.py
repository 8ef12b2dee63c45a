"""The options of `enhance`."""

from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError, whole_number
from audiobayes.io.recording import Recording
from audiobayes.jobs.options import Options, checked_max_reduction, require_microphone

MOST_MICROPHONES = 16


@dataclass(kw_only=True)
class EnhanceOptions(Options):
    #: Counted from 1.
    reference: int | None = None
    max_reduction: float | None = None

    def __post_init__(self) -> None:
        if self.reference is not None:
            self.reference = whole_number("reference", self.reference, 1, MOST_MICROPHONES)
        self.max_reduction = checked_max_reduction(self.max_reduction)

    def check_against(self, recording: Recording) -> None:
        if (count := recording.channels) > MOST_MICROPHONES:
            raise AudioBayesError(
                f"The input has {count} channels, and enhance takes {MOST_MICROPHONES}. Drop "
                "some; or, if it is an array of (samples, channels), pass its transpose."
            )
        require_microphone(self.reference, count)

    def own(self) -> dict[str, Any]:
        return {"reference": self.reference, "max_reduction": self.max_reduction}
