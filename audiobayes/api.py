"""What the jobs' Python functions and their results have in common."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, TypedDict, TypeVar

import numpy as np

from audiobayes import kept
from audiobayes.dsp.chunks import Stems
from audiobayes.io.recording import from_array
from audiobayes.jobs.base import Job
from audiobayes.jobs.options import Options
from audiobayes.model_files import ModelSource
from audiobayes.pipeline import Run, draw_name

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Shared(TypedDict, total=False):
    """
    The other options are those of every job; see docs/api.md.

    Raises:
        AudioBayesError: for empty or non-finite audio, or a bad option.
    """

    preset: str
    method: str | None
    chains: int | None
    iterations: int | None
    seed: int
    model: ModelSource | None
    until_converged: bool
    device: str | None
    quiet: bool
    draws: int
    keep: str | Sequence[str]
    postprocess: bool


_DEFAULTS = {"preset": "default", "seed": 0, "until_converged": False, "quiet": False}
_DEFAULTS |= {"draws": 0, "keep": (), "postprocess": True}


def job_function(function: _Function) -> _Function:
    """Spell out its `**shared` keywords, for `help()` and for editors."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    shared = (
        inspect.Parameter(name, keyword, default=_DEFAULTS.get(name), annotation=kind)
        for name, kind in Shared.__annotations__.items()
    )
    parameters = [*list(signature.parameters.values())[:-1], *shared]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{inspect.getdoc(Shared)}"
    return function


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    #: What the command writes to `summary.json`.
    summary: dict[str, Any] = field(repr=False)
    #: The model's latent sites in the last chunk: the fit's centre, or a chain's last state.
    sites: dict[str, np.ndarray] = field(repr=False, default_factory=dict)
    #: For each output, as many plausible versions as `draws` asked for, along a first axis.
    draws: dict[str, Any] = field(repr=False, default_factory=dict)
    _traces: Callable[[], Any] = field(repr=False)

    @cached_property
    def posterior(self) -> Any:
        """The traced quantities for ArviZ, as (chain, draw, chunk); None if nothing was fitted.

        A variational fit has a single draw, its centre. With `keep`, it has real draws, of those
        sites too, and the groups for LOO and for predictive checks.
        """
        return self._traces()

    def __getitem__(self, name: str) -> Any:
        """An output by its name, as a stem is named in a loop."""
        return vars(self)[name]


def result_of(run: Run, pieces: Sequence[Stems], flat: bool) -> Any:
    """Whole stems are `flat` for one-dimensional input, and float32 only for float32 input."""
    dtype = np.float32 if run.recording.subtype == "FLOAT" else np.float64

    def whole(name: str) -> np.ndarray:
        if len(pieces) == 1 and "/" in name:  # a draw is copied anyway, when they are stacked
            return pieces[0][name].astype(dtype, copy=False)
        return np.concatenate([piece[name] for piece in pieces], 1, dtype=dtype)

    stems = {name: whole(name) for name in pieces[0]}
    stems = {name: stem[0] if flat else stem for name, stem in stems.items()}
    job, posterior = run.job, partial(kept.to_arviz, run.fits, run.kept)
    shared = {"summary": run.summary(), "sites": run.sites, "_traces": posterior}
    names = [name for name in stems if "/" not in name]
    versions = [
        job.result({name: stems[draw_name(name, n)] for name in names}, findings, **shared)
        for n, findings in enumerate(run.versions or [run.findings] * run.options.draws)
    ]
    gather: Any = list if run.versions else np.stack
    draws = {name: gather([each[name] for each in versions]) for name in job.drawn if versions}
    return job.result({name: stems[name] for name in names}, run.findings, draws=draws, **shared)


def configured(job: Job, given: dict[str, Any]) -> Options:
    """From the keywords of its function, of which `quiet` is no option."""
    own = {each.name for each in fields(job.options)} - {each.name for each in fields(Options)}
    for name in given.keys() - own - Shared.__annotations__.keys():
        raise TypeError(f"{job.name}() got an unexpected keyword argument {name!r}")
    return job.configure(in_memory=True, **{k: v for k, v in given.items() if k != "quiet"})


def run_job(job: Job, audio: Any, rate: Any, **given: Any) -> Any:
    run = Run(job, configured(job, given), from_array(audio, rate))
    return result_of(run, list(run.stems(given.get("quiet", False))), np.ndim(audio) == 1)
