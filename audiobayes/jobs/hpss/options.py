"""The options of `hpss`."""

from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError, require_choice
from audiobayes.jobs.options import Options


@dataclass(kw_only=True)
class HpssOptions(Options):
    #: None unless the preset is the paper's.
    prior: str | None = None
    residual: bool = False

    def __post_init__(self) -> None:
        self.residual = bool(self.residual)
        if self.residual and self.preset != "default":
            raise AudioBayesError(
                f"The preset {self.preset} has no residual. Leave one of the two out."
            )
        if self.prior is None:
            self.prior = "lsm" if self.preset == "paper" else None
            return
        require_choice("prior", self.prior, ("lsm", "laplace"))
        if self.preset != "paper":
            raise AudioBayesError(
                f"The prior {self.prior} belongs to the paper's model. Choose the preset paper."
            )

    def own(self) -> dict[str, Any]:
        return {"prior": self.prior, "residual": self.residual}
