"""The options of `hpss`."""

from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError, require_choice
from audiobayes.jobs.options import Options


@dataclass(kw_only=True)
class HpssOptions(Options):
    #: None unless the preset is the paper's.
    prior: str | None = None

    def __post_init__(self) -> None:
        if self.prior is None:
            self.prior = "lsm" if self.preset == "paper" else None
            return
        require_choice("prior", self.prior, ("lsm", "laplace"))
        if self.preset != "paper":
            raise AudioBayesError(
                f"The prior {self.prior} belongs to the paper's model. Choose the preset paper."
            )

    def own(self) -> dict[str, Any]:
        return {"prior": self.prior}
