"""Add, drop and shift a pitch of `models/harmonic_sbl.py`, with its amplitudes summed out.

Given its amplitudes, a pitch that is off has no reason to come on, and one that is on cannot hand
its harmonics to a neighbour. Without them, each move costs one Toeplitz solve. Frames are
independent, so each accepts or rejects its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from audiobayes.inference.scope import Scope, Values
from audiobayes.inference.updates import Conditional
from audiobayes.models.complex_parts import as_complex

#: The moves in a sweep. Their kinds take turns.
_MOVES = 18
#: A shift goes this many steps of the grid.
_SHIFTS = np.array([-3, -2, -1, -1, -1, 1, 1, 1, 2, 3])
#: A new precision is as likely to be of a pitch that sounds as of one that does not. These are the
#: means and the deviations of its log: over the noise's, and as the stock prior has it.
_ON, _OFF = (-2.5, 1.8), (13.2, 1.3)


class PitchJumps(Conditional):
    """Of `alpha`, `u` and any `theta` together.

    `collapsed(scope)` gives the amplitudes' conditional, and each frame's log density without them.
    """

    def __init__(self, scope: Scope, collapsed: Callable[[Scope], tuple[Any, Array]]) -> None:
        self.scope, self.collapsed = scope, collapsed
        power = jnp.abs(scope.data.dictionary.analyse(as_complex(scope["y"]))) ** 2
        # Pitches whose lowest harmonics all have power are tried most often.
        salience = (
            jnp.prod(power[..., :3] + 1e-3 * power.mean((1, 2), keepdims=True) + 1e-9, 2) ** 0.5
        )
        self.likely = salience / salience.sum(1, keepdims=True)
        super().__init__(validate_args=False)

    def log_prob(self, value: Values) -> Array:
        amplitudes, density = self.collapsed(self.scope.with_values(value))
        return density + amplitudes.log_prob(value["u"])

    def _chances(self, alpha: Array) -> tuple[Array, Array]:
        """Of being picked for a shift, which favours the pitches that sound; and for a new α."""
        sounding = 1 / (1 + alpha / self.scope["gamma"][:, None]) + 1e-6
        sounding /= sounding.sum(1, keepdims=True)
        return sounding, (sounding + 2 * self.likely) / 3

    def _shifted(self, key: Array, now: Values) -> tuple[Values, Array]:
        """Two pitches trade places. The pair is as likely to be picked afterwards as before."""
        keys, (frames, count) = jax.random.split(key), now["alpha"].shape
        one = jax.random.categorical(keys[0], jnp.log(self._chances(now["alpha"])[0]))[:, None]
        other = (one + jax.random.choice(keys[1], _SHIFTS, (frames, 1))) % count
        pitches = jnp.arange(count)
        order = jnp.where(pitches == one, other, jnp.where(pitches == other, one, pitches))
        rows = jnp.arange(frames)[:, None]
        return {site: each[rows, order] for site, each in now.items()}, jnp.zeros(frames)

    def _renewed(self, key: Array, now: Values) -> tuple[Values, Array]:
        """One pitch gets a new precision. Also the log of the Hastings ratio."""
        keys, alpha = jax.random.split(key, 3), now["alpha"]
        laws = dist.LogNormal(jnp.log(self.scope["gamma"]) + _ON[0], _ON[1]), dist.LogNormal(*_OFF)
        chosen = (
            jnp.arange(len(alpha)),
            jax.random.categorical(keys[0], jnp.log(self._chances(alpha)[1])),
        )
        normal = jax.random.normal(keys[1], (len(alpha),))
        on, off = (jnp.exp(law.loc + law.scale * normal) for law in laws)
        new = alpha.at[chosen].set(
            jnp.where(jax.random.bernoulli(keys[2], shape=on.shape), on, off)
        )

        def log_chance(start: Array, end: Array) -> Array:
            value = jnp.logaddexp(*(law.log_prob(end[chosen]) for law in laws))
            return jnp.log(self._chances(start)[1][chosen]) + value

        return now | {"alpha": new}, log_chance(new, alpha) - log_chance(alpha, new)

    def _flipped(self, key: Array, now: Values) -> tuple[Values, Array]:
        """One harmonic of a pitch that sounds comes on or goes off."""
        keys, theta = jax.random.split(key), now["theta"]
        pitch = jax.random.categorical(keys[0], jnp.log(self._chances(now["alpha"])[0]))
        chosen = (
            jnp.arange(len(theta)),
            pitch,
            jax.random.randint(keys[1], pitch.shape, 0, theta.shape[2]),
        )
        return now | {"theta": theta.at[chosen].set(1 - theta[chosen])}, jnp.zeros(len(theta))

    def move(self, key: Array, current: Values) -> Values:
        kinds = [self._shifted, self._renewed, *[self._flipped] * ("theta" in current)]

        def density(values: Values) -> Array:
            return self.collapsed(self.scope.with_values(values))[1]

        def attempt(number: Array, state: tuple[Values, Array]) -> tuple[Values, Array]:
            (now, before), keys = state, jax.random.split(jax.random.fold_in(key, number))
            new, hastings = lax.switch(number % len(kinds), kinds, keys[0], now)
            after = density(new)
            accept = jnp.log(jax.random.uniform(keys[1], after.shape)) < after - before + hastings
            return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, (new, after), state)

        first = {site: each for site, each in current.items() if site != "u"}
        last = lax.fori_loop(0, _MOVES, attempt, (first, density(first)))[0]
        amplitudes = self.collapsed(self.scope.with_values(last))[0]
        return last | {"u": amplitudes.sample(jax.random.fold_in(key, _MOVES))}
