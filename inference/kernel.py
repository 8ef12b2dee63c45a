"""The one `MCMCKernel`, which runs any plan."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from numpyro.infer.mcmc import MCMCKernel

from audiobayes.inference import hmc, nuts, variates
from audiobayes.inference.compiling.devices import batch_size
from audiobayes.inference.compiling.programs import program
from audiobayes.inference.plan import Plan, prototype
from audiobayes.inference.scope import Model, Scope, Values, change
from audiobayes.inference.updates import Block, Learner, Update

#: A sweep is taken to need this many times the memory of its chain's state.
_WORKSPACE = 20
#: At the start of the warm-up, a costly block runs in each of this many sweeps over its `every`.
_EARLY = 250


class KernelState(NamedTuple):
    #: The small quantities that `MCMC` stores.
    traced: Values
    values: Values
    #: Running moments of the sampler's `averaged` quantities, after warm-up.
    mean: Values
    variance: Values
    #: The share of each site's proposals accepted after warm-up, where any can be rejected.
    acceptance: Values
    #: How many of NUTS's trajectories diverged after warm-up.
    divergences: Array
    rng_key: Array
    #: Both are shared by vectorised chains, so that a learner's rest costs nothing under vmap.
    sweep: Array
    warmup: Array
    tuning: nuts.Tuning | None = None
    hamiltonian: hmc.Tuning | None = None


_CHAIN_AXES: Any = KernelState(*[0] * 7, None, None, 0, 0)  # type: ignore[call-arg, arg-type]


class BlockKernel(MCMCKernel):
    """Runs a plan under `numpyro.infer.MCMC`, with any `chain_method`.

    `init_params` holds values in the model's own space, not unconstrained ones. Sites that it
    leaves out start from their priors, or at random where a prior cannot be drawn from.
    """

    sample_field = "traced"
    default_fields = ("traced",)

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        #: For ArviZ, which runs it on the stored draws. So it is None unless they hold every site.
        self.model: Model | None = None

    def init(
        self,
        rng_key: Array,
        num_warmup: Any,
        init_params: Values | None,
        model_args: tuple[Any, ...],
        model_kwargs: dict[str, Any],
    ) -> KernelState:
        if model_kwargs:
            raise ValueError("Pass the model's arguments by position, as they went to make_plan.")
        plan, sampler = self.plan, self.plan.sampler

        def start(key: Array, given: Values) -> KernelState:
            key, draw_key = jax.random.split(key)
            latent, parameters = prototype(
                plan.model, variates.usual_key(draw_key), model_args, given
            )
            known = latent | parameters | given
            values = {name: jnp.asarray(known[name]) for name in (*plan.moving, *sampler.held)}
            values = {name: value.astype(value.dtype) for name, value in values.items()}  # not weak
            scope = Scope.of(self.plan.model, model_args, values)
            zeros = jax.tree.map(lambda x: jnp.zeros(jnp.shape(x)), sampler.averaged(scope))
            traced = sampler.traced(scope)
            self.model = plan.model if traced.keys() >= latent.keys() else None
            rejecting = [line.site for line in plan.lines if line.method in ("MH", "NUTS")]
            rejecting += move.sites if (move := sampler.hamiltonian) else ()
            return KernelState(
                traced=traced,
                values=values,
                mean=zeros,
                variance=zeros,
                acceptance={site: jnp.zeros(()) for site in rejecting},
                divergences=jnp.zeros((), int),
                rng_key=key,
                sweep=jnp.zeros((), int),
                warmup=jnp.asarray(num_warmup, int),
                tuning=nuts.untuned(scope, plan.by_nuts) if plan.by_nuts else None,
                hamiltonian=hmc.untuned(move, scope) if move else None,
            )

        if _is_batch(rng_key):
            return jax.vmap(start, out_axes=_CHAIN_AXES)(rng_key, init_params or {})
        return start(rng_key, init_params or {})

    def sample(
        self, state: KernelState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any]
    ) -> KernelState:
        sweep: Any = partial(self.sweep, args=model_args)
        if _is_batch(state.rng_key):
            sweep = jax.vmap(sweep, in_axes=(_CHAIN_AXES,), out_axes=_CHAIN_AXES)
        return program()(sweep)(state)

    def sweep(self, state: KernelState, args: tuple[Any, ...]) -> KernelState:
        scope, sampler = Scope.of(self.plan.model, args, state.values), self.plan.sampler
        uses = sum(1 + len(block.updates) for block in sampler.blocks) + len(sampler.learners)
        uses += bool(self.plan.by_nuts) + bool(sampler.hamiltonian)
        keys = iter(jax.random.split(state.rng_key, uses + 1))
        shares: dict[str, list[Array]] = defaultdict(list)
        tuning, diverged = state.tuning, jnp.array(False)
        for block in sampler.blocks:
            run = partial(
                _run_block, [next(keys) for _ in range(1 + len(block.updates))], block, scope
            )
            values, accepted = run() if block.every == 1 else _if_due(run, block, state, scope)
            scope = scope.with_values(values)
            for site, own in accepted.items():
                shares[site] += own
        if (move := sampler.hamiltonian) and state.hamiltonian:
            counts = state.hamiltonian, state.sweep, state.warmup
            values, tuned, share = hmc.step(next(keys), move, scope, *counts)
            scope, state = scope.with_values(values), state._replace(hamiltonian=tuned)
            for site in values:
                shares[site].append(share)
        if tuning is not None:
            values, tuning, share, diverged = nuts.step(
                next(keys), scope, self.plan.by_nuts, tuning, state.sweep, state.warmup
            )
            scope = scope.with_values(values)
            for site in values:
                shares[site].append(share)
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
                site: old + weight * (sum(shares[site]) / len(shares[site]) - old)
                for site, old in state.acceptance.items()
            },
            divergences=(state.sweep > state.warmup) * state.divergences + diverged,
            rng_key=next(keys),
            sweep=state.sweep + 1,
            tuning=tuning,
        )


def _is_batch(key: Array) -> bool:
    return jax.random.key_data(key).ndim > 1


def _run_block(keys: list[Array], block: Block, scope: Scope) -> tuple[Values, dict[str, Any]]:
    """The new values, and for each site the shares accepted by its updates that can reject."""
    auxiliary, moved = variates.draw(keys[0], block.auxiliaries(scope)), Values()
    shares: dict[str, Any] = {}
    for key, update in zip(keys[1:], block.updates, strict=True):
        step = _gibbs if update.exact else partial(_metropolis, block)
        values, share = step(key, update, scope, auxiliary)
        scope, moved = scope.with_values(values), moved | values
        for site in values if update.stepped or not update.exact else ():
            shares.setdefault(site, []).append(jnp.asarray(share, float))
    return moved, shares


def _if_due(run: Any, block: Block, state: KernelState, scope: Scope) -> Any:
    def rest() -> tuple[Values, dict[str, Any]]:
        shares: dict[str, Any] = {}
        for update in block.updates:
            for site in update.sites if update.stepped or not update.exact else ():
                shares.setdefault(site, []).append(state.acceptance[site])
        return {site: scope[site] for update in block.updates for site in update.sites}, shares

    early = state.sweep < jnp.minimum(state.warmup, _EARLY // block.every)
    return lax.cond((state.sweep % block.every == 0) | early, run, rest)


def _gibbs(key: Array, update: Update, old: Scope, auxiliary: Values) -> tuple[Values, Array]:
    """The new values, and the share of their entries that moved."""
    drawn = variates.move(key, update.proposal(old, auxiliary), update.value(old))
    new = update.moved(old, update.by_site(drawn))
    return new, sum(jnp.mean(new[site] != old[site]) for site in new) / jnp.array(len(new))


def _metropolis(
    block: Block, key: Array, update: Update, old: Scope, auxiliary: Values
) -> tuple[Values, Array]:
    (draw_key, accept_key), forward = jax.random.split(key), update.proposal(old, auxiliary)
    proposals = update.by_site(forward)
    drawn = (
        variates.draw(draw_key, proposals)
        if isinstance(proposals, dict)
        else forward.sample(draw_key)
    )
    new = old.with_values(drawn)
    backward = update.proposal(new, auxiliary)
    hastings = change(update.log_terms(backward, old), update.log_terms(forward, new))
    # A NaN ratio compares false, and so rejects.
    threshold = jnp.log(jax.random.uniform(accept_key))
    accept = threshold < block.log_ratio(new, old, auxiliary) + hastings
    return {site: jnp.where(accept, new[site], old[site]) for site in drawn}, accept


def _learn(key: Array, learner: Learner, scope: Scope, sweep: Array) -> Array:
    due = (sweep + 1) % learner.every == 0
    return lax.cond(due, lambda: learner.step(key, scope, sweep), lambda: scope[learner.site])


@program(0)
def begin(
    plan: Plan, key: Array, args: tuple[Any, ...], starts: Values, warmup: int
) -> KernelState:
    """A chain at each of `starts`, whose arrays lead with the chain axis."""
    keys = jax.random.split(key, len(next(iter(starts.values()))))
    return BlockKernel(plan).init(keys, warmup, starts, args, {})


@program(0, 1, 2)
def advance(
    plan: Plan,
    sweeps: int,
    devices: tuple[Any, ...],
    args: tuple[Any, ...],
    state: KernelState,
    count: Any = None,
) -> tuple[KernelState, Values]:
    """The chains after more sweeps, and their (chains, sweeps, ...) traces, warm-up included.

    They are spread over as many of `devices` as divides their number. An accelerator runs as many
    side by side as fit. A CPU runs them in turn, so that every chain ends its own loops.
    Only the first `count` sweeps are run, if it is given, which needs no new program.
    """

    def traced(state: KernelState) -> Values:
        return state.traced | ({"divergences": state.divergences} if plan.by_nuts else {})

    def run(shared: tuple[Any, ...], chains: KernelState) -> Any:
        args, counts, count = shared

        def sweep(number: Array, both: tuple[KernelState, Values]) -> tuple[KernelState, Values]:
            state = BlockKernel(plan).sweep(both[0], args)
            return state, jax.tree.map(lambda t, x: t.at[number].set(x), both[1], traced(state))

        def chain(own: KernelState) -> tuple[KernelState, Values]:
            blank = jax.tree.map(lambda x: jnp.zeros((sweeps, *x.shape), x.dtype), traced(own))
            last, traces = lax.fori_loop(0, count, sweep, (own._replace(**counts), blank))
            return last._replace(**dict.fromkeys(counts)), traces

        number = len(chains.rng_key)
        each = _WORKSPACE * sum(x.nbytes for x in jax.tree.leaves((chains.values, chains.mean)))
        size = min(number, batch_size(each // number + 1, 2 * number))
        return lax.map(chain, chains, batch_size=size if size > 1 else None)

    used = max(n for n in range(1, len(devices or [0]) + 1) if len(state.rng_key) % n == 0)
    spread: Any = run
    if used > 1:
        mesh, split = Mesh(devices[:used], ("chain",)), PartitionSpec("chain")
        specs = PartitionSpec(), split
        spread = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    counts = {"sweep": state.sweep, "warmup": state.warmup}
    count = sweeps if count is None else count
    last, traces = spread((args, counts, count), state._replace(**dict.fromkeys(counts)))  # type: ignore[arg-type]
    return last._replace(sweep=state.sweep + count, warmup=state.warmup), traces


@program(0, 4, 5)
def run_chains(
    plan: Plan, key: Array, args: tuple[Any, ...], starts: Values, warmup: int, draws: int
) -> tuple[KernelState, Values]:
    """`begin` and `advance` together. The traces leave out the warm-up."""
    state, traces = advance(plan, warmup + draws, (), args, begin(plan, key, args, starts, warmup))
    return state, {name: trace[:, warmup:] for name, trace in traces.items()}
