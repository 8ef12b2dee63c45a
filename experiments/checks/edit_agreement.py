"""Compare the engine with NumPyro's NUTS on edited models, beside the unedited sampler."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.handlers import condition
from numpyro.infer import MCMC, NUTS

from audiobayes.experiments.checks import small_models
from audiobayes.experiments.checks.edits import (
    log_normal,
    scaled_rate,
    smoothness,
    with_factor,
    with_hyperprior,
    with_law,
)
from audiobayes.experiments.checks.small_models import Small
from audiobayes.experiments.measuring import print_table
from audiobayes.inference.kernel import run_chains
from audiobayes.inference.plan import Plan, make_plan, prototype
from audiobayes.inference.scope import Model, Scope

CHAINS, WARMUP, DRAWS = 24, 200, 600
KINDS = ("hyperparameter", "prior family", "hyperprior", "likelihood", "factor", "condition")


def _heavy_tails(law: Any) -> dist.Distribution:
    return dist.StudentT(2.0, law.loc, 2 * law.scale)


def _overdispersed(law: Any) -> dist.Distribution:
    return dist.NegativeBinomial2(law.mean, 1.0)


class Subject(NamedTuple):
    build: Callable[[], Small]
    #: The site whose prior is edited, the one that is fixed, and the other likelihood.
    edited: str
    fixed: str
    likelihood: Callable[[Any], dist.Distribution]


SUBJECTS = {
    "robust NMF": Subject(small_models.robust, "s", "w", _overdispersed),
    "group sparse NMF": Subject(small_models.group_sparse, "S_h", "A_r", _heavy_tails),
    "spatial NMF": Subject(small_models.spatial, "g", "z", _heavy_tails),
}


def edited(name: str, kind: str) -> tuple[Small, Model]:
    subject = SUBJECTS[name]
    small, site = subject.build(), subject.edited
    model, drawn = small.model, jax.jit(small.simulate)(jax.random.key(1))[0]
    return small, {
        "hyperparameter": with_law(model, site, scaled_rate),
        "prior family": with_law(model, site, log_normal),
        "hyperprior": with_hyperprior(
            model, site, lambda law, scale: scaled_rate(law, scale**2 / 2)
        ),
        "likelihood": with_law(model, small.observed, subject.likelihood),
        "factor": with_factor(model, site, smoothness(-1)),
        "condition": lambda *args: condition(model, {subject.fixed: drawn[subject.fixed]})(*args),
    }[kind]


def _chains(small: Small, plan: Plan) -> np.ndarray:
    keys = jax.random.split(jax.random.key(2), CHAINS)
    starts = jax.jit(jax.vmap(lambda key: prototype(plan.model, key, small.args)[0]))(keys)
    return np.asarray(run_chains(plan, keys[0], small.args, starts, WARMUP, DRAWS)[1]["features"])


def _reference(small: Small, model: Model) -> np.ndarray:
    """One long chain, cut into as many stretches as there are chains."""
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=CHAINS * DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(3), *small.args)
    features = jax.vmap(lambda values: small.features(Scope.of(model, small.args, values)))
    return np.asarray(jax.jit(features)(mcmc.get_samples())).reshape(CHAINS, DRAWS, -1)


def largest_z(draws: np.ndarray, reference: np.ndarray) -> float:
    """Over the features' means and variances, in standard errors from the spread of the chains."""
    centre = reference.mean((0, 1))

    def moments(each: np.ndarray) -> np.ndarray:
        gaps = each[..., : len(centre)].astype(float) - centre
        return np.concatenate([gaps.mean(1), (gaps**2).mean(1)], axis=1)

    ours, theirs = moments(draws), moments(reference)
    error = np.sqrt((ours.var(0, ddof=1) + theirs.var(0, ddof=1)) / CHAINS) + 1e-4
    return float(np.abs((ours.mean(0) - theirs.mean(0)) / error).max())


def compare(name: str, kind: str, unedited: np.ndarray | None = None) -> tuple[Plan, float, float]:
    """The plan, and how far its sampler and the stock one are from NUTS."""
    small, model = edited(name, kind)
    plan, reference = make_plan(model, small.traced_sampler, small.args), _reference(small, model)
    unedited = stock_draws(small) if unedited is None else unedited
    return plan, largest_z(_chains(small, plan), reference), largest_z(unedited, reference)


def stock_draws(small: Small) -> np.ndarray:
    return _chains(small, make_plan(small.model, small.traced_sampler, small.args, check=False))


def _rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        small = SUBJECTS[name].build()
        stock = set(make_plan(small.model, small.sampler, small.args, False).lines)
        unedited = stock_draws(small)
        for kind in KINDS:
            plan, ours, theirs = compare(name, kind, unedited)
            changed = ", ".join(
                f"{line.site} {line.method}" for line in plan.lines if line not in stock
            )
            yield [name, kind, changed or "none", f"{ours:.1f}", f"{theirs:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SUBJECTS, default=list(SUBJECTS))
    header = ["model", "edit", "changes to the plan", "largest z", "unedited sampler"]
    print_table("Against NUTS on the whole model", header, _rows(parser.parse_args().models))


if __name__ == "__main__":
    main()
