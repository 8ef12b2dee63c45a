"""The options of `enhance`, checked before any work starts."""

from dataclasses import dataclass
from typing import Any

from audiobayes.enhancing.setups import stock_model
from audiobayes.errors import AudioBayesError
from audiobayes.inference.scope import Model
from audiobayes.options import (
    Run,
    RunDefaults,
    require_microphone,
    resolve_max_reduction,
    resolve_run,
    whole_number,
)
from audiobayes.recording import Recording

_MOST_MICROPHONES = 16
_RUNS: RunDefaults = {
    "default": {"vb": (1, 60), "gibbs": (2, 100)},
    "paper": {"vb": (1, 200), "gibbs": (2, 100)},
}


@dataclass(frozen=True)
class Options:
    run: Run
    #: Counted from 1.
    reference: int | None
    max_reduction: float | None

    @property
    def stock_model(self) -> Model:
        return stock_model(self.run.preset == "paper", self.run.method == "gibbs")

    def check_against(self, recording: Recording) -> None:
        count = recording.channels
        if count > _MOST_MICROPHONES:
            raise AudioBayesError(
                f"The input has {count} channels, and enhance takes {_MOST_MICROPHONES}. Drop "
                "some; or, if it is an array of (samples, channels), pass its transpose."
            )
        require_microphone(self.reference, count)


def resolve_options(
    *, reference: int | None = None, max_reduction: float | None = None, **run_options: Any
) -> Options:
    if reference is not None:
        reference = whole_number("reference", reference, 1, _MOST_MICROPHONES)
    return Options(
        resolve_run(_RUNS, **run_options), reference, resolve_max_reduction(max_reduction)
    )
