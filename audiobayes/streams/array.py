"""Live `enhance`: robust NMF and the speech network steer a beam, which the speech model cleans.

A hop is two of the network's. The beam's filters are estimated on long frames, and applied by
convolution with a hop and a half of look-ahead. The speech model adds half a hop. The numbers
were set by search on the benchmark's cases.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from audiobayes.jobs.enhance import tuning
from audiobayes.models.networks import Weights
from audiobayes.models.speech_features import nats_over_floor
from audiobayes.models.speech_network import Memory, live_opinion
from audiobayes.streams import shared_voice, speech
from audiobayes.streams.base import Filter, either, overlapped, pushed, sine
from audiobayes.streams.beam import Beam

#: In hops: how long the gains are remembered, and the two opinions' agreement and the beam's SNR.
GAIN_MEMORY, OPINION_MEMORY = 30, 150
#: For so many hops the best microphone is taken at once. Later it must be this many times better.
CHOOSING, SWITCH = 50, 10.0
#: A frame counts in the covariances as at most so many times as loud as the quiet ones.
LOUDEST = 3.0
#: The say of the network's opinion on the mean power falls between these as the beam's SNR rises.
#: On a poor beam it hears nothing, and would never steer a better one.
FIRST_SAY = 0.75, 0.25
#: Robust NMF is trusted at least so far, since a causal network is less of a judge of it. Fully
#: trusted, it has this say in the steering.
LEAST_TRUST, NMF_STEERS = 0.7, 0.25
#: The log odds of speech gain the first, and the second times the evidence of a cell's direction.
LEAD, DIRECTION_SAY = 0.7, 0.6
#: For the first so many hops, each nat by which a cell is less than this far above the floor costs
#: it these log odds.
DOUBTING, CLEAR_NATS, DOUBT = 80, 2.5, 2.0
#: The beam's look-ahead, in the network's hops.
AHEAD = 3
#: The weights of the network's four latest frames in a long frame.
_IN_LONG_FRAME = np.array([0.2, 0.3, 0.3, 0.2], np.float32)


class _Running(NamedTuple):
    """Sums that fade."""

    #: (microphones,): of each one's whitened magnitudes times the voice's, and of those squared.
    match: Array
    size: Array
    #: (2, 2): of the products of the two opinions' shares, each less its mean.
    moments: Array
    means: Array
    #: (2,): of the beam's voice and noise.
    energies: Array

    @property
    def trust(self) -> Array:
        """In robust NMF, by its correlation with the network."""
        agreement = self.moments[0, 1] / (jnp.sqrt(self.moments[0, 0] * self.moments[1, 1]) + 1e-20)
        return jnp.interp(agreement, jnp.array(tuning.TRUSTED), jnp.array([LEAST_TRUST, 1]))


class _State(NamedTuple):
    #: (microphones, samples): the latest input. Then the spectra of the taps that the beam last
    #: used, and its latest half hop.
    history: Array
    taps: Array
    beam_last: Array
    #: The output that is still being added up.
    tail: Array
    #: Robust NMF's split of the latest frame, and the voice's share in the one before.
    split: shared_voice.Split
    older: Array
    #: The network's shares in its latest two frames.
    share: Array
    nmf: shared_voice.Carried
    beam: Beam
    memory: Memory
    noises: Array
    running: _Running
    alive: Array
    held: Array
    hops: Array


def _onto(hertz: np.ndarray, others: np.ndarray, cells: Array) -> Array:
    """Values at the `others`, interpolated."""
    places = np.interp(hertz, others, np.arange(len(others)))
    low = np.minimum(places.astype(int), len(others) - 2)
    return cells[..., low] + np.float32(places - low) * (cells[..., low + 1] - cells[..., low])


def _by_snr(running: _Running, values: tuple[float, float]) -> Array:
    voice, noise = running.energies + 1e-30
    return jnp.interp(10 * jnp.log10(voice / noise), jnp.array(tuning.SAY_SNR), jnp.array(values))


def _first_doubt(hops: Array, memory: Memory) -> Array:
    """Log odds against the newest two frames, where they hardly stand above the floor so far.

    With no past to go by, the network takes a motor for a held voice, and steers the beam at it.
    """
    nats = nats_over_floor(memory.over_floor[-2:])
    return DOUBT * jnp.clip(2 - 2 * hops / DOUBTING, 0, 1) * jnp.clip(CLEAR_NATS - nats, 0, 3)


def _smooth(cells: Array) -> Array:
    padded = jnp.pad(cells, ((0, 0), (1, 1)), "edge")
    return (padded[:, :-2] + cells + padded[:, 2:]) / 3


@dataclass(frozen=True)
class Enhancer(Filter):
    rate: int
    microphones: int
    #: The microphone that was asked for, counted from 0.
    asked: int | None
    #: The share of the estimated noise that is taken out.
    removed: float

    @cached_property
    def fine(self) -> speech.Grid:
        return speech.Grid(self.rate)

    def __post_init__(self) -> None:
        plan = dict.fromkeys("hgs", "fitted to each frame") | {"w": "carried, with forgetting"}
        plan |= speech.Denoiser.plan
        vars(self).update(
            hop=2 * self.fine.hop, delay=(AHEAD + 1) * self.fine.hop, outputs=1, plan=plan
        )

    def _hertz(self, length: int) -> np.ndarray:
        hertz = np.fft.rfftfreq(length, 1 / self.rate)
        return hertz[hertz <= tuning.HIGHEST_HZ]

    @cached_property
    def hertz(self) -> dict[str, np.ndarray]:
        """The fitted bins of the long frames and of robust NMF's, and the network's bands."""
        widths = self.fine.widths
        bands = (np.cumsum(widths) - (widths + 1) / 2) * self.rate / self.hop
        long = self._hertz(tuning.LONG_HOPS * self.hop)
        return {"long": long, "nmf": self._hertz(2 * self.hop), "bands": bands}

    def first(self) -> _State:
        count, half, zeros = self.microphones, self.fine.hop, jnp.zeros
        bins, nmf, bands = len(self.hertz["long"]), len(self.hertz["nmf"]), len(self.fine.widths)
        return _State(
            history=zeros((count, length := (tuning.LONG_HOPS + 1) * self.hop)),
            taps=zeros((count, length // 2 + 1), jnp.complex64),
            beam_last=zeros(half),
            tail=zeros(half),
            split=shared_voice.Split(zeros(nmf), zeros((count, nmf))),
            share=zeros((2, len(self.hertz["bands"]))),
            older=zeros(nmf),
            nmf=shared_voice.Carried.first(count, nmf),
            beam=Beam.first(count, bins),
            memory=Memory.empty(2),
            noises=zeros((2, bands)),
            running=_Running(zeros(count), zeros(count), zeros((2, 2)), zeros(2), zeros(2)),
            alive=jnp.ones(count, bool),
            held=jnp.array(self.asked or 0, int),
            hops=zeros((), int),
        )

    def facts(self, state: _State) -> dict[str, Any]:
        match, size, alive = map(np.asarray, (*state.running[:2], state.alive))
        slopes = np.maximum(match / (size + 1e-20), 0) * alive
        return {"gains": slopes / (slopes.max() + 1e-20), "held": state.held}

    def _held(self, state: _State, gains: Array) -> Array:
        """By its SNR and its gain. It is held until it dies or another is much better."""
        voice, noise = state.beam.powers.sum(1) + 1e-20
        merits = jnp.log(voice / noise) + 2 * tuning.CUE_WEIGHTS[1] * jnp.log(gains + 1e-3)
        lead = jnp.log(SWITCH) * (state.hops > CHOOSING) + 0.1
        merits = merits.at[state.held].add(lead)
        merits = merits if self.asked is None else merits.at[self.asked].add(1e3)
        return jnp.where(
            state.alive.any(), jnp.where(state.alive, merits, -jnp.inf).argmax(), state.held
        )

    def _fine_frames(self, sound: Array) -> Array:
        """The two frames of the network in three half hops."""
        return self.fine.cells(jnp.stack([sound[..., : self.hop], sound[..., self.fine.hop :]], -2))

    def _mean_power(self, state: _State, late: Array, gains: Array) -> Array:
        """Of the microphones, each at its usual level. A low power keeps out a burst at one."""
        power = self.fine.pooled(jnp.abs(self._fine_frames(late)) ** 2)
        usual = (
            _onto(self.hertz["bands"], self.hertz["nmf"], state.nmf.usual)
            * state.nmf.quiet[:, None]
        )
        usual = jnp.where(state.alive[:, None], usual, 1)[:, None] ** 2 + 1e-25
        weights = (gains**2 + 1e-3) ** tuning.HEEDING * state.alive
        weights /= weights.sum() + 1e-30
        mean = jnp.tensordot(weights, (power / usual) ** tuning.MEAN_POWER, 1)
        return mean ** (1 / tuning.MEAN_POWER) * jnp.exp(jnp.tensordot(weights, jnp.log(usual), 1))

    def _beamed(self, state: _State) -> tuple[Array, Array]:
        """The taps' spectra, and the beam's newest hop, which fades from the old taps.

        Above the fitted band the beam is one microphone.
        """
        hop, length, ahead = self.hop, tuning.LONG_HOPS * self.hop, AHEAD * self.fine.hop
        own = jnp.outer(jnp.arange(self.microphones) == state.held, jnp.ones(length // 2 + 1)) + 0j
        filters = state.beam.filters[:, state.held].T
        taps = jnp.roll(jnp.fft.irfft(own.at[:, : filters.shape[1]].set(filters)), ahead, 1)
        # The ends of a filter are its least certain part.
        taper = np.r_[sine(2 * ahead)[:ahead], sine(2 * (length - ahead))[length - ahead :]] ** 2
        taps = jnp.fft.rfft(taps * taper, length + hop)
        both = (jnp.stack([state.taps, taps]) * jnp.fft.rfft(state.history)).sum(1)
        before, after = jnp.fft.irfft(both, length + hop)[:, -hop:]
        return taps, before + sine(2 * hop)[:hop] ** 2 * (after - before)

    def step(self, weights: Weights, old: _State, block: Array) -> tuple[_State, Array]:
        hop, half, hertz = self.hop, self.fine.hop, self.hertz
        history, alive = pushed(old.history, block), jnp.ptp(block, axis=1) > speech.SILENT**0.5
        sounding, kept = alive.any(), jnp.where(((alive & ~old.alive).any()), 0.02, 1)
        state = old._replace(history=history, alive=jnp.where(sounding, alive, old.alive))

        # Robust NMF splits the newest frame.
        magnitude = jnp.abs(jnp.fft.rfft(history[:, -2 * hop :] * sine(2 * hop) ** 2))
        independent = _onto(hertz["nmf"], hertz["long"], old.beam.independent)
        nmf, split = shared_voice.split(
            old.nmf, magnitude[:, : len(independent)], alive, independent, hertz["nmf"]
        )
        slopes = jnp.maximum(old.running.match / (old.running.size + 1e-20), 0) * state.alive
        gains = (slopes + 1e-9) / (slopes.max() + 1e-9)
        state = state._replace(
            nmf=nmf, split=split, older=old.split.share, held=self._held(state, gains)
        )

        taps, final = self._beamed(state)
        x = self._fine_frames(jnp.concatenate([old.beam_last, final]))
        late = history[:, -hop - half - AHEAD * half : -AHEAD * half]

        # The network hears the beam and the microphones' mean power.
        power = self.fine.pooled(jnp.abs(x) ** 2)
        mean = self._mean_power(state, late, gains) + speech.SILENT / 2
        both = jnp.stack([speech.heard(power), speech.heard(mean)], 1)
        opinion, memory = live_opinion(weights, old.memory, both)
        odds = (opinion.voice - _first_doubt(old.hops, memory))[..., : power.shape[1]]
        odds = odds[:, 0] + _by_snr(old.running, FIRST_SAY) * (odds[:, 1] - odds[:, 0])
        shares = jax.nn.sigmoid(odds)

        # All now bear on the middle of the newest long frame, and steer the next filters.
        length = tuning.LONG_HOPS * hop
        cells = jnp.fft.rfft(history[:, hop:] * sine(length) ** 2)[:, : len(hertz["long"])].T
        said = jnp.matmul(_IN_LONG_FRAME, jnp.concatenate([old.share, shares]))
        shared = _onto(
            hertz["bands"], hertz["nmf"], _smooth(jnp.stack([old.older, old.split.share]))
        )
        running = self._run_on(old, said, shared[1], shares, power)
        trust = running.trust
        say, onto = trust * NMF_STEERS, partial(_onto, hertz["long"])
        steering = onto(hertz["nmf"], old.split.share + 1e-9) ** say
        steering *= onto(hertz["bands"], said + 1e-9) ** (1 - say)
        quiet = jnp.exp(jnp.log(nmf.quiet + 1e-20) @ state.alive / state.alive.sum())
        loud = jnp.median((old.nmf.levels[:, -1] + 1e-20) / (nmf.quiet + 1e-20))
        level = quiet * jnp.maximum(loud / LOUDEST, 1)
        cells /= level
        filters = old.beam.added(cells, steering, kept).renewed(old.hops, state.alive)

        # The speech model cleans the beam, under both opinions and the cells' directions.
        other = logit(jnp.clip(jnp.stack([shared.mean(0), shared[1]]), 1e-3, 0.99))
        odds += trust * _by_snr(running, tuning.SAY) * (tuning.MAGNITUDE_ODDS * other - odds)
        direction = _smooth(old.beam.evidence(cells, state.alive)[None])
        odds += LEAD + DIRECTION_SAY * _onto(hertz["bands"], hertz["long"], direction)

        level = jnp.exp(opinion.scale[:, 0, : power.shape[1]]) * power
        variances = (
            jnp.stack([jax.nn.sigmoid(odds), 0 * odds, jax.nn.sigmoid(-odds)], 1) * level[:, None]
        )

        def frame(noises: Array, own: Any) -> tuple[Array, Array]:
            return speech.frame_gains(self.fine.widths, noises, *own)

        noises, masks = lax.scan(frame, old.noises, (power, variances))
        tail, voice = overlapped(old.tail, self.fine.sound(x * self.fine.spread(masks)))
        learned: Any = {"beam": filters, "memory": memory, "noises": noises, "running": running}
        learned |= {"hops": old.hops + 1, "share": shares}
        state = state._replace(**either(sounding, learned, {k: getattr(old, k) for k in learned}))
        state = state._replace(taps=taps, beam_last=final[half:], tail=tail)
        before = late[state.held, :hop]
        return state, (before + self.removed * (voice - before))[None]

    def _run_on(
        self, old: _State, said: Array, shared: Array, shares: Array, power: Array
    ) -> _Running:
        hertz, now, fade = self.hertz, old.running, 1 - 1 / OPINION_MEMORY
        band = (hertz["bands"] > tuning.COMPARED_HZ[0]) & (hertz["bands"] < tuning.COMPARED_HZ[1])
        pair = jnp.stack([said, shared])[:, band]
        means = now.means + (pair.mean(1) - now.means) / jnp.minimum(old.hops + 1, OPINION_MEMORY)
        pair -= means[:, None]
        # A gain is the slope of a microphone's whitened magnitudes on those of the voice.
        white, usual = old.split.white, old.split.white.sum(0) / old.alive.sum()
        voice = _onto(hertz["nmf"], hertz["bands"], said) * old.split.share * usual
        voice, white = voice - voice.mean(), white - white.mean(1, keepdims=True)
        weight, short = 1 / (usual.mean() ** 2 + 1), 1 - 1 / GAIN_MEMORY
        power = (power / power.mean() * self.fine.widths)[:, : shares.shape[1]] * usual.mean().clip(
            0, LOUDEST
        ) ** 2
        return _Running(
            match=short * now.match + weight * white @ voice,
            size=short * now.size + weight * voice @ voice * old.alive,
            moments=fade * now.moments + pair @ pair.T,
            means=means,
            energies=fade * now.energies
            + jnp.stack([shares * power, (1 - shares) * power]).sum((1, 2)),
        )
