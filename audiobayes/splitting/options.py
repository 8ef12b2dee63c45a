"""The options of `hpss`, checked before any work starts."""

from dataclasses import dataclass
from typing import Any

from audiobayes.errors import AudioBayesError
from audiobayes.inference.scope import Model
from audiobayes.models import gamma_mrf, group_sparse_nmf, ringing_drums
from audiobayes.options import Run, RunDefaults, require_choice, resolve_run

_RUNS: RunDefaults = {
    "default": {"map": (1, 8), "gibbs": (2, 100), "vb": (1, 400)},
    "paper": {"gibbs": (1, 1000), "vb": (1, 400)},
    "gmrf": {"gibbs": (1, 400), "vb": (1, 25)},
}
_PRIORS = {"lsm": group_sparse_nmf.scale_mixture, "laplace": group_sparse_nmf.laplace}


@dataclass(frozen=True)
class Options:
    run: Run
    #: None unless the preset is the paper's.
    prior: str | None

    @property
    def stock_model(self) -> Model:
        if self.prior:
            return _PRIORS[self.prior]
        return (
            gamma_mrf.tonal_percussive if self.run.preset == "gmrf" else ringing_drums.ringing_drums
        )


def resolve_options(*, prior: str | None = None, **run_options: Any) -> Options:
    run = resolve_run(_RUNS, **run_options)
    if prior is None:
        return Options(run, "lsm" if run.preset == "paper" else None)
    require_choice("prior", prior, tuple(_PRIORS))
    if run.preset != "paper":
        raise AudioBayesError(
            f"The prior {prior} belongs to the paper's model. Choose the preset paper."
        )
    return Options(run, prior)
