"""Decide how each site of a model is sampled."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from numpyro.infer.gibbs import prototype_trace

from audiobayes.inference.check import TOLERANCE, conditional_errors
from audiobayes.inference.scope import Model, Values
from audiobayes.inference.updates import Sampler, Update


class PlanLine(NamedTuple):
    site: str
    method: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """A model, the sweep that is right for it, and a line of explanation per site."""

    model: Model
    sampler: Sampler
    lines: tuple[PlanLine, ...]

    @property
    def moving(self) -> tuple[str, ...]:
        return tuple(line.site for line in self.lines if line.method != "frozen")


def prototype(model: Model, key: jax.Array, args: tuple[Any, ...]) -> tuple[Values, Values]:
    """Some valid values of a model's latent sites, and the initial values of its parameters."""
    latent, parameters = {}, {}
    for name, site in prototype_trace(model, key, args, {}).items():
        if site["type"] == "sample" and not site["is_observed"]:
            latent[name] = site["value"]
        elif site["type"] == "param":
            parameters[name] = site["value"]
    return latent, parameters


def make_plan(model: Model, sampler: Sampler, args: tuple[Any, ...], check: bool = True) -> Plan:
    """Fit a sampler to a model, which may have been edited.

    An update of a conditioned site is dropped. One that claims to be exact but disagrees with
    the log density is kept as a Metropolis-Hastings proposal. `check=False` takes the claims on
    trust: it is for the stock models, which the tests check.

    Raises:
        ValueError: if no update covers a latent site.
    """
    latent, parameters = jax.eval_shape(lambda a: prototype(model, jax.random.key(0), a), args)
    covered = {update.site for block in sampler.blocks for update in block.updates}
    if missing := sorted(set(latent) - covered):
        raise ValueError(f"No update samples {', '.join(missing)}: add one, or condition on it.")
    errors = {}
    if check:
        values = prototype(model, jax.random.key(0), args)[0]
        errors = conditional_errors(model, sampler.blocks, args, values)

    lines = {name: PlanLine(name, "frozen", "the model fixes it") for name in sorted(covered)}

    def planned(update: Update) -> Update:
        site = update.site
        if not update.exact:
            lines[site] = PlanLine(site, "MH", "its proposal approximates the conditional")
        elif errors.get(site, 0.0) <= TOLERANCE:
            lines[site] = PlanLine(site, "Gibbs", "its conditional has a closed form")
        else:
            lines[site] = PlanLine(site, "MH", "its update disagrees with the log density")
        return replace(update, exact=lines[site].method == "Gibbs")

    blocks = [
        replace(
            block, updates=tuple(planned(each) for each in block.updates if each.site in latent)
        )
        for block in sampler.blocks
    ]
    learners = tuple(learner for learner in sampler.learners if learner.site in parameters)
    lines |= {name: PlanLine(name, "frozen", "no learner moves it") for name in parameters}
    lines |= {each.site: PlanLine(each.site, "learned", each.name) for each in learners}
    sweep = replace(sampler, blocks=tuple(b for b in blocks if b.updates), learners=learners)
    return Plan(model, sweep, tuple(lines.values()))
