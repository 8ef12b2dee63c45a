"""The one `MCMCKernel`, which runs any plan."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from audiobayes.inference import variates
from audiobayes.inference.plan import Plan, prototype
from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Block, Learner, Update


class KernelState(NamedTuple):
    #: The small quantities that `MCMC` stores.
    traced: Values
    values: Values
    #: Running moments of the sampler's `averaged` quantities, after warm-up.
    mean: Values
    variance: Values
    #: The share of each Metropolis-Hastings update's proposals accepted after warm-up.
    acceptance: Values
    rng_key: Array
    #: Both are shared by vectorised chains, so that a learner's rest costs nothing under vmap.
    sweep: Array
    warmup: Array


_CHAIN_AXES: Any = KernelState(*[0] * 6, None, None)  # type: ignore[call-arg, arg-type]


class BlockKernel(MCMCKernel):
    """Runs a plan under `numpyro.infer.MCMC`, with any `chain_method`.

    `init_params` holds values in the model's own space, not unconstrained ones. Sites that it
    leaves out start from their priors, or at random where a prior cannot be drawn from.
    """

    sample_field = "traced"
    default_fields = ("traced",)

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.model = plan.model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple[Any, ...],
        model_kwargs: dict[str, Any],
    ) -> KernelState:
        if model_kwargs:
            raise ValueError("Pass the model's arguments by position, as they went to make_plan.")

        def start(key: Array, given: Values) -> KernelState:
            key, draw_key = jax.random.split(key)
            latent, parameters = prototype(self.model, draw_key, model_args)
            known = latent | parameters | given
            values = {name: jnp.asarray(known[name]) for name in self.plan.moving}
            scope, sampler = Scope.of(self.model, model_args, values), self.plan.sampler
            zeros = jax.tree.map(jnp.zeros_like, sampler.averaged(scope))
            updates = [update for block in sampler.blocks for update in block.updates]
            acceptance = {update.site: jnp.zeros(()) for update in updates if not update.exact}
            counters = jnp.array(0), jnp.array(num_warmup)
            return KernelState(
                sampler.traced(scope), values, zeros, zeros, acceptance, key, *counters
            )

        if _is_batch(rng_key):
            return jax.vmap(start, out_axes=_CHAIN_AXES)(rng_key, init_params or {})
        return start(rng_key, init_params or {})

    def sample(
        self, state: KernelState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any]
    ) -> KernelState:
        sweep = partial(self._sweep, args=model_args)
        if _is_batch(state.rng_key):
            return jax.vmap(sweep, in_axes=(_CHAIN_AXES,), out_axes=_CHAIN_AXES)(state)
        return sweep(state)

    def _sweep(self, state: KernelState, args: tuple[Any, ...]) -> KernelState:
        scope, sampler = Scope.of(self.model, args, state.values), self.plan.sampler
        uses = sum(1 + len(block.updates) for block in sampler.blocks) + len(sampler.learners)
        keys = iter(jax.random.split(state.rng_key, uses + 1))
        accepted = {}
        for block in sampler.blocks:
            auxiliary = variates.draw(next(keys), block.auxiliaries(scope))
            for update in block.updates:
                site = update.site
                if update.exact:
                    value = variates.move(
                        next(keys), update.proposal(scope, auxiliary), scope[site]
                    )
                else:
                    value, accepted[site] = _metropolis(next(keys), block, update, scope, auxiliary)
                scope = scope.with_values({site: value})
        for learner in sampler.learners:
            scope = scope.with_values(
                {learner.site: _learn(next(keys), learner, scope, state.sweep)}
            )

        # The weight is 1 until the first kept sweep, which wipes out the warm-up.
        weight = 1 / jnp.maximum(state.sweep - state.warmup + 1, 1)
        mean, variance = {}, {}
        for name, value in sampler.averaged(scope).items():
            gap = value - state.mean[name]
            mean[name] = (1 - weight) * state.mean[name] + weight * value
            variance[name] = (1 - weight) * (state.variance[name] + weight * gap * gap)
        return state._replace(
            traced=sampler.traced(scope),
            values=scope.values,
            mean=mean,
            variance=variance,
            acceptance={
                s: old + weight * (accepted[s] - old) for s, old in state.acceptance.items()
            },
            rng_key=next(keys),
            sweep=state.sweep + 1,
        )


def _is_batch(key: Array) -> bool:
    return jax.random.key_data(key).ndim > 1


def _metropolis(
    key: Array, block: Block, update: Update, old: Scope, auxiliary: Values
) -> tuple[Array, Array]:
    draw_key, accept_key = jax.random.split(key)
    site, forward = update.site, update.proposal(old, auxiliary)
    new = old.with_values(variates.draw(draw_key, {site: forward}))
    backward = update.proposal(new, auxiliary)
    hastings = jnp.sum(backward.log_prob(old[site]) - forward.log_prob(new[site]))
    # A NaN ratio compares false, and so rejects.
    accept = (
        jnp.log(jax.random.uniform(accept_key)) < block.log_ratio(new, old, auxiliary) + hastings
    )
    return jnp.where(accept, new[site], old[site]), accept


def _learn(key: Array, learner: Learner, scope: Scope, sweep: Array) -> Array:
    due = (sweep + 1) % learner.every == 0
    return lax.cond(due, lambda: learner.step(key, scope, sweep), lambda: scope[learner.site])


class Chains(NamedTuple):
    #: Arrays of shape (chains, draws, ...).
    traces: Values
    #: These three are pooled over the chains.
    mean: Values
    variance: Values
    acceptance: Values


@partial(jax.jit, static_argnames=("plan", "warmup", "draws"))
def run_chains(
    plan: Plan, key: Array, args: tuple[Any, ...], starts: Values, warmup: int, draws: int
) -> Chains:
    """Run a vectorised chain from each of `starts`, whose arrays lead with the chain axis.

    New data of the same shapes reuses the compiled program.
    """
    chains = len(next(iter(starts.values())))
    mcmc = MCMC(
        BlockKernel(plan),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    alone = chains == 1
    with jax.default_matmul_precision("highest"):
        mcmc.run(key, *args, init_params=jax.tree.map(lambda x: x[0], starts) if alone else starts)
    moments = mcmc.last_state.mean, mcmc.last_state.variance, mcmc.last_state.acceptance
    mean, variance, acceptance = jax.tree.map(lambda x: x[None] if alone else x, moments)
    return Chains(
        traces=mcmc.get_samples(group_by_chain=True),
        mean={name: each.mean(0) for name, each in mean.items()},
        variance={name: each.mean(0) + mean[name].var(0) for name, each in variance.items()},
        acceptance={name: each.mean(0) for name, each in acceptance.items()},
    )
