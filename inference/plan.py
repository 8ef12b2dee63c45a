"""Decide how each site of a model is inferred."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
from numpyro.infer.gibbs import prototype_trace

from audiobayes.inference import corrections, variates
from audiobayes.inference.check import TOLERANCE, conditional_errors, slope_errors
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Block, Sampler, Update
from audiobayes.inference.variational import Scheme

#: What an update raises when it meets a model of another form.
_MISFITS = (AttributeError, LookupError, NotImplementedError, TypeError, ValueError)
FIXED = "the model fixes it"
_DISAGREES = "its update disagrees with the log density"
_UNCOVERED = "it has no update of its own"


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

    @property
    def hamiltonian(self) -> tuple[str, ...]:
        return tuple(line.site for line in self.lines if line.method == "NUTS")


def prototype(model: Model, key: jax.Array, args: tuple[Any, ...]) -> tuple[Values, Values]:
    """Some valid values of a model's latent sites, and the initial values of its parameters."""
    latent, parameters = {}, {}
    for name, site in prototype_trace(model, key, args, {}).items():
        if site["type"] == "sample" and not site["is_observed"]:
            latent[name] = site["value"]
        elif site["type"] == "param":
            parameters[name] = site["value"]
    return latent, parameters


def site_shapes(model: Model, args: tuple[Any, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The shapes and types of what `prototype` gives, without computing it."""
    return jax.eval_shape(partial(prototype, model, jax.random.key(0)), args)


def runs(function: Callable[[Scope], object], scope: Scope) -> bool:
    """Whether a function finds all that it reads in this model."""

    def attempt(args: tuple[Any, ...], values: Values) -> None:
        function(Scope.of(scope.model, args, values))

    try:
        jax.eval_shape(attempt, scope.args, scope.values)
    except _MISFITS:
        return False
    return True


def _propose(block: Block, update: Update, scope: Scope) -> None:
    key, current = jax.random.key(0), scope[update.site]
    laws = block.auxiliaries(scope)
    auxiliary = {name: jax.eval_shape(law.sample, key) for name, law in laws.items()}
    law = update.proposal(scope, jax.tree.map(jax.numpy.ones_like, auxiliary))
    law.log_prob(current)
    if law.shape() != jax.numpy.shape(current):
        raise ValueError("The proposal has another shape than its site.")


def _running(blocks: Iterable[Block], scope: Scope) -> tuple[Block, ...]:
    """Only the updates that can be evaluated."""
    kept = (
        replace(b, updates=tuple(u for u in b.updates if runs(partial(_propose, b, u), scope)))
        for b in blocks
    )
    return tuple(block for block in kept if block.updates)


def _right(blocks: Iterable[Block], scope: Scope) -> dict[str, Update]:
    """The updates that run and, if they claim to be exact, agree with the log density."""
    blocks = _running(blocks, scope)
    exact = any(update.exact for block in blocks for update in block.updates)
    errors = conditional_errors(scope.model, blocks, scope.args, scope.values) if exact else {}
    updates = (update for block in blocks for update in block.updates)
    return {u.site: u for u in updates if not u.exact or errors[u.site] <= TOLERANCE}


def _only(blocks: Iterable[Block], updates: dict[str, Update]) -> tuple[Block, ...]:
    """Each block with these updates in place of its own, and without the rest."""
    kept = (
        replace(b, updates=tuple(updates[u.site] for u in b.updates if u.site in updates))
        for b in blocks
    )
    return tuple(block for block in kept if block.updates)


def _line(update: Update) -> PlanLine:
    if not update.exact:
        return PlanLine(update.site, "MH", "its proposal approximates the conditional")
    if update.stepped:
        return PlanLine(update.site, "MH", "its conditional is known, but has no direct draw")
    return PlanLine(update.site, "Gibbs", "its conditional has a closed form")


def make_plan(
    model: Model,
    sampler: Sampler,
    args: tuple[Any, ...],
    check: bool = True,
    values: Values | None = None,
) -> Plan:
    """Fit a sampler to a model, which may have been edited.

    An update of a conditioned site is dropped. One that fails only through its prior's family is
    corrected entry by entry. Other continuous sites go to NUTS, and discrete ones to
    Metropolis-Hastings. The check probes around `values`, or else around a draw from the prior.
    `check=False` takes the updates on trust: it is for the stock models, which the tests check.
    """
    latent, parameters = site_shapes(model, args)
    stock = {update.site: update for block in sampler.blocks for update in block.updates}
    lines = {site: PlanLine(site, "frozen", FIXED) for site in stock}
    held = tuple(site for site in sampler.held if site in latent)
    lines |= {site: PlanLine(site, "frozen", "it is held at its mode") for site in held}
    updates = {site: update for site, update in stock.items() if site in latent}
    learners = tuple(learner for learner in sampler.learners if learner.site in parameters)
    extra: list[Block] = []
    if check:
        values = values or prototype(model, jax.random.key(0), args)[0]
        scope = Scope.of(model, args, values)
        updates = _right(_only(sampler.blocks, updates), scope)
        key = variates.fast_key(0)
        learners = tuple(
            each
            for each in learners
            if runs(lambda at, step=each.step: step(key, at, jax.numpy.array(0)), scope)  # type: ignore[misc]
        )
    lines |= {site: _line(update) for site, update in updates.items()}
    for family in (0, 1) if check else ():
        failed = (site for site in stock if site in latent and site not in updates)
        tried = {site: corrections.with_stand_ins(stock[site])[family] for site in failed}
        for site, update in _right(_only(sampler.blocks, tried), scope).items():
            if update.exact:
                updates[site] = update
                lines[site] = PlanLine(site, "MH", "its update is corrected for another prior")
    for site in (site for site in latent if site not in updates and site not in held):
        reason = _DISAGREES if site in stock else _UNCOVERED
        if latent[site].dtype.kind == "f":
            lines[site] = PlanLine(site, "NUTS", reason)
            continue
        usable = check and site in stock and _running([Block((stock[site],))], scope)
        extra.append(Block(corrections.row_corrected(site, stock[site] if usable else None)))
        lines[site] = PlanLine(site, "MH", f"it is discrete, and {reason}")
    lines |= {name: PlanLine(name, "frozen", "no learner moves it") for name in parameters}
    lines |= {each.site: PlanLine(each.site, "learned", each.name) for each in learners}
    blocks = (*_only(sampler.blocks, updates), *extra)
    sweep = replace(sampler, blocks=blocks, learners=learners, held=held)
    return Plan(model, sweep, tuple(lines[site] for site in sorted(lines)))


def unserved_sites(scheme: Scheme, plan: Plan, scope: Scope) -> list[str]:
    """The latent sites of an edited model that the scheme's steps would fit wrongly.

    A step that states its `slope` is checked by that. Any other shares its algebra with the
    site's Gibbs update, and so its verdict.
    """
    steps = tuple(step for step in scheme.steps if step.site in scope.values)
    sloped = tuple(step for step in steps if step.slope and runs(step.slope, scope))
    errors = slope_errors(scope.model, sloped, scope.args, scope.values) if sloped else {}
    gibbs = {line.site for line in plan.lines if line.method == "Gibbs"}
    served = {site for site, error in errors.items() if error <= TOLERANCE}
    served |= {step.site for step in steps if not step.slope and step.site in gibbs}
    return [site for site in scope.values if site not in served]
