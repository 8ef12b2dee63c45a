"""Decide how each site of a model is inferred."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.infer import init_to_sample, init_to_uniform

from audiobayes.inference import corrections, hmc, variates
from audiobayes.inference.check import TOLERANCE, update_errors
from audiobayes.inference.scope import Model, Scope, Values
from audiobayes.inference.updates import Block, Hamiltonian, Sampler, Update
from audiobayes.models.errors import one_line
from audiobayes.models.gamma_field import GammaField, LogGammaChain

FIXED = "the model fixes it"
#: Updates by the number of their block and their place in it.
_Placed = dict[tuple[int, int], Update]


class PlanLine(NamedTuple):
    site: str
    method: str
    reason: str

    def __str__(self) -> str:
        return f"{self.site}: {self.method}, as {self.reason}"


@dataclass(frozen=True)
class Plan:
    """A model, the sweep that is right for it, and a line of explanation per site."""

    model: Model
    sampler: Sampler
    lines: tuple[PlanLine, ...]

    def __iter__(self) -> Iterator[PlanLine]:
        return iter(self.lines)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.lines))

    def saying(self, lines: Iterable[PlanLine]) -> "Plan":
        """With these lines for their sites."""
        by_site = {line.site: line for line in (*self.lines, *lines)}
        return replace(self, lines=tuple(sorted(by_site.values())))

    @property
    def moving(self) -> tuple[str, ...]:
        return tuple(line.site for line in self.lines if line.method != "frozen")

    @property
    def by_nuts(self) -> tuple[str, ...]:
        return tuple(line.site for line in self.lines if line.method == "NUTS")


def prototype(
    model: Model, key: jax.Array, args: tuple[Any, ...], given: Values | None = None
) -> tuple[Values, Values]:
    """Some valid values of a model's latent sites, and the initial values of its parameters."""
    latent, parameters = {}, {}

    def known(site: dict[str, Any]) -> jax.Array | None:
        """A field's draw takes seconds, and any valid value will do."""
        if site["type"] != "sample" or site["is_observed"]:
            return None
        slow = isinstance(site["fn"], GammaField | LogGammaChain)
        if given and site["name"] in given:
            return given[site["name"]]
        return (init_to_uniform if slow else init_to_sample)(site)

    started = handlers.substitute(handlers.seed(model, key), substitute_fn=known)
    sites = handlers.trace(started).get_trace(*args)
    for name, site in sites.items():
        if site["type"] == "sample" and not site["is_observed"]:
            latent[name] = site["value"]
        elif site["type"] == "param":
            parameters[name] = site["value"]
    return latent, parameters


def site_shapes(model: Model, args: tuple[Any, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The shapes and types of what `prototype` gives, without computing it."""
    return jax.eval_shape(partial(prototype, model, jax.random.key(0)), args)


def raised(function: Callable[[Scope], object], scope: Scope) -> Exception | None:
    """What a function raises on this model, as one written for another model may."""

    def attempt(args: tuple[Any, ...], values: Values) -> None:
        function(Scope.of(scope.model, args, values))

    try:
        jax.eval_shape(attempt, scope.args, scope.values)
    except Exception as error:
        return error
    return None


def _propose(block: Block, update: Update, scope: Scope) -> None:
    key, distributions = jax.random.key(0), block.auxiliaries(scope)
    auxiliary = {name: jax.eval_shape(each.sample, key) for name, each in distributions.items()}
    proposal = update.proposal(scope, jax.tree.map(jnp.ones_like, auxiliary))
    update.log_terms(proposal, scope)
    for site, each in (proposal if isinstance(proposal, dict) else {update.site: proposal}).items():
        if isinstance(site, str) and each.shape() != jnp.shape(scope[site]):
            raise ValueError(f"it proposes the shape {each.shape()}, not {jnp.shape(scope[site])}")


def _only(blocks: tuple[Block, ...], updates: _Placed) -> tuple[Block, ...]:
    """Each block with these updates in place of its own, and without the rest."""
    kept = (
        replace(block, updates=tuple(updates[at] for at in sorted(updates) if at[0] == number))
        for number, block in enumerate(blocks)
    )
    return tuple(block for block in kept if block.updates)


def _faults(blocks: tuple[Block, ...], updates: _Placed, scope: Scope) -> dict[Any, str]:
    """What is wrong with each update that raises, or that wrongly claims to be exact."""
    faults = {
        at: f"its update raises {one_line(error)}"
        for at, update in updates.items()
        if (error := raised(partial(_propose, blocks[at[0]], update), scope))
    }
    exact = {at: updates[at] for at in sorted(updates) if updates[at].exact and at not in faults}
    if exact:
        errors = update_errors(scope.model, _only(blocks, exact), scope.args, scope.values)
        wrong = (at for n, at in enumerate(exact) if not errors.get(n, jnp.inf) <= TOLERANCE)
        faults |= dict.fromkeys(wrong, "its update disagrees with the log density")
    return faults


def _line(site: str, updates: list[Update], stock: list[Update]) -> PlanLine:
    def reason(update: Update) -> str:
        if update not in stock:
            return "its update is corrected for another prior"
        if not update.exact:
            return "its proposal approximates the conditional"
        known = "is known, but has no direct draw" if update.stepped else "has a closed form"
        return f"its {'joint ' * (len(update.sites) > 1)}conditional {known}"

    direct = all(update.exact and not update.stepped for update in updates)
    return PlanLine(site, "Gibbs" if direct else "MH", "; then ".join(map(reason, updates)))


def _narrowed(
    move: Hamiltonian | None, latent: dict[str, Any], lost: set[str], scope: Scope | None
) -> Hamiltonian | None:
    """On the sites that are still latent. None if an edit has made its mass a guess."""
    sites = (
        tuple(s for s in move.sites if s in latent and latent[s].dtype.kind == "f") if move else ()
    )
    if not move or not sites or lost & set(sites):
        return None
    move = replace(move, sites=sites, measured=tuple(s for s in move.measured if s in sites))
    return None if scope and raised(partial(hmc.untuned, move), scope) else move


def make_plan(
    model: Model,
    sampler: Sampler,
    args: tuple[Any, ...],
    check: bool = True,
    values: Values | None = None,
    learn: bool = False,
) -> Plan:
    """Fit a sampler to a model, which may have been edited.

    An update of a conditioned site is dropped. One that fails only through its prior's family is
    corrected entry by entry. A site that loses any other update, or has none, goes to NUTS, or if
    it is discrete to Metropolis-Hastings. The check probes around `values`, or else around a draw
    from the prior. `check=False` takes the updates on trust: it is for the stock models.
    With `learn`, a parameter that has no learner follows its gradient, and is not frozen.
    """
    (latent, parameters), blocks = site_shapes(model, args), sampler.blocks
    stock = {(b, u): each for b, block in enumerate(blocks) for u, each in enumerate(block.updates)}
    updates = {at: each for at, each in stock.items() if latent.keys() >= set(each.sites)}
    held = tuple(site for site in sampler.held if site in latent)
    learners = tuple(learner for learner in sampler.learners if learner.site in parameters)
    faults, probed = {}, None
    if check:
        values = values or prototype(model, jax.random.key(0), args)[0]
        probed = scope = Scope(model, args, values, {})
        faults = _faults(blocks, updates, scope)
        for family in 0, 1:
            tried = {at: corrections.with_stand_ins(stock[at])[family] for at in faults}
            tried = {at: update for at, update in tried.items() if update.exact}
            for at in tried.keys() - _faults(blocks, tried, scope).keys():
                updates[at] = tried[at]
                del faults[at]
        updates = {at: update for at, update in updates.items() if at not in faults}
        key, sweep = variates.fast_key(0), jnp.array(0)
        learners = tuple(
            each
            for each in learners
            if not raised(lambda at, step=each.step: step(key, at, sweep), scope)  # type: ignore[misc]
        )
    lines = {s: PlanLine(s, "frozen", FIXED) for update in stock.values() for s in update.sites}
    extra: list[Block] = []
    move = _narrowed(
        sampler.hamiltonian, latent, {s for at in faults for s in stock[at].sites}, probed
    )
    for site, kind in latent.items():
        own = [update for update in updates.values() if site in update.sites]
        lost = [at for at in faults if site in stock[at].sites]
        if any(update.site == site for update in own):  # a joint update was only a help
            lost = [at for at in lost if stock[at].site == site]
        reason = faults[lost[0]] if lost else "it has no update of its own"
        if own and not lost:
            line = _line(site, own, [*stock.values()])
            more = "; then HMC moves it" if move and site in move.sites else ""
            lines[site] = line._replace(reason=line.reason + more)
        elif move and site in move.sites:
            lines[site] = PlanLine(site, "HMC", "the sampler moves it along the gradient")
        elif site in held:
            lines[site] = PlanLine(site, "frozen", "it is held at its mode")
        elif kind.dtype.kind == "f":
            lines[site] = PlanLine(site, "NUTS", reason)
        else:
            guides = (stock[at] for at in lost if stock[at].site == site)
            usable = (u for u in guides if not raised(partial(_propose, Block((u,)), u), scope))
            extra.append(Block(corrections.row_corrected(site, next(usable, None))))
            lines[site] = PlanLine(site, "MH", f"it is discrete, and {reason}")
    new = parameters.keys() - {each.site for each in sampler.learners} if learn else ()
    learners += tuple(map(corrections.gradient_learner, sorted(new)))
    lines |= {name: PlanLine(name, "frozen", "no learner moves it") for name in parameters}
    lines |= {each.site: PlanLine(each.site, "learned", each.name) for each in learners}
    kept = tuple(block if move else replace(block, every=1) for block in _only(blocks, updates))
    right = replace(sampler, blocks=(*kept, *extra), learners=learners, held=held)
    return Plan(model, replace(right, hamiltonian=move), tuple(sorted(lines.values())))
