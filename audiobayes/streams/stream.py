"""`live`: push blocks of any size through a job's filter."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from audiobayes import jobs
from audiobayes.api import configured
from audiobayes.errors import AudioBayesError, require_choice, whole_number
from audiobayes.inference.compiling.programs import program
from audiobayes.io.recording import HIGHEST_RATE, MOST_CHANNELS
from audiobayes.jobs.enhance.options import MOST_MICROPHONES
from audiobayes.jobs.options import removed_share, require_microphone
from audiobayes.models.networks import bundled
from audiobayes.streams.array import Enhancer
from audiobayes.streams.base import Filter
from audiobayes.streams.hum import HumCanceller
from audiobayes.streams.speech import Denoiser, UntrainedDenoiser

_LOWEST_RATE = 4000
#: Sound this many times louder or fainter than the first would leave the range of float32, so the
#: filter starts afresh.
_LOUDER, _FAINTER = 1e6, 1e8
_ONE_STEP = "each hop has time for only one fixed step of the stock model"
_WHOLE = "it needs the whole recording"
#: Each option that cannot work live: the values that ask for nothing, and why.
_REFUSED = {
    "method": ((None, "vb"), "a sampler cannot keep up"),
    "chains": ((None, 1), "a sampler cannot keep up"),
    "until_converged": ((False,), "a sampler cannot keep up"),
    "iterations": ((None,), _ONE_STEP),
    "model": ((None,), _ONE_STEP),
    "draws": ((0, None), "only the latest frame's posterior is kept"),
    "keep": (("", (), None), "only the latest frame's posterior is kept"),
    "report": ((False,), _WHOLE),
    "restore": ((None, False), "a repair needs the sound that follows it"),
    "noise": (("auto", "varying"), "a filter follows the noise as it changes"),
    "noise_clip": ((None,), "a filter follows the noise as it changes"),
    "noise_span": ((None,), "a filter follows the noise as it changes"),
}


def refuse_what_cannot_work(job: str, given: dict[str, Any]) -> None:
    live = [name for name, command in jobs.COMMANDS.items() if command.live]
    if job not in live:
        raise AudioBayesError(f"{job!r} cannot run live. Choose {' or '.join(live)}.")
    for name, (harmless, why) in _REFUSED.items():
        if name in given and not any(
            type(given[name]) is type(x) and given[name] == x for x in harmless
        ):
            raise AudioBayesError(f"The option {name} cannot work live: {why}. Leave it out.")
    presets = ("default", "untrained") if job == "denoise" else ("default",)
    require_choice("preset of a live run", given.get("preset", "default"), presets)


def _filter_for(job: str, rate: int, channels: int, options: Any) -> Filter:
    removed = removed_share(options.max_reduction)
    if job == "denoise":
        if options.preset == "untrained":
            return UntrainedDenoiser(rate, channels, removed)
        return Denoiser(rate, channels, removed, with_music=not options.speech)
    whole_number("channels", channels, 1, MOST_MICROPHONES)
    require_microphone(options.reference, channels)
    if channels == 1:
        return Denoiser(rate, 1, removed, with_music=False)
    return Enhancer(rate, channels, options.reference and options.reference - 1, removed)


@lru_cache(16)
def _compiled(own: Filter) -> Any:
    def step(weights: Any, state: Any, block: jax.Array) -> Any:
        after, done = own.step(weights, state, block)
        # A weak type among the results would be compiled for again.
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state), done

    return program()(step)


class Stream:
    """What `live` returns. It is compiled when it is made, and its memory does not grow.

    Attributes:
        latency: in seconds. No output depends on input that comes later than this.
        bad_samples: how many were NaN or infinite. They are taken as silence.
    """

    def __init__(self, job: str, rate: Any, channels: Any, options: Any) -> None:
        self.rate = whole_number("rate", rate, _LOWEST_RATE, HIGHEST_RATE)
        self.channels = whole_number("channels", channels, 1, MOST_CHANNELS)
        self._filter = own = _filter_for(job, self.rate, self.channels, options)
        self._mono = job == "enhance"
        self._step = _compiled(own)
        self.latency = (own.hop + own.delay) / self.rate
        self.bad_samples = 0
        self.plan = own.plan
        self._flat = self.channels == 1
        self._dtype: Any = np.dtype(np.float64)
        with options.settings.on_device():
            device = options.settings.devices()[0]
            given = bundled("live_speech"), jax.tree.map(np.asarray, own.first())
            self._weights, self._first = jax.device_put(given, device)
        self._restart()
        self._hop(np.zeros((self.channels, own.hop)))
        self._restart()

    def _restart(self) -> None:
        self._state = self._first
        #: The peak of the first sound, by which all is divided.
        self._unit = 0.0
        #: Input that fills no hop yet.
        self._waiting = np.zeros((self.channels, 0))
        #: In samples: output from before the input began, and input that has no output yet.
        self._early = self._filter.delay
        self._owed = 0
        self._hum = HumCanceller(self.rate, self.channels, self._filter.hop)

    @property
    def gains(self) -> np.ndarray:
        """For `enhance`: how well each microphone hears the voice just now. The best has 1."""
        return np.asarray(self._filter.facts(self._state).get("gains", np.ones(self.channels)))

    @property
    def microphone(self) -> int:
        """For `enhance`: the one at which the voice is given just now, counted from 1."""
        return int(self._filter.facts(self._state).get("held", 0)) + 1

    def _hop(self, block: np.ndarray) -> np.ndarray:
        if not isinstance(self._filter, Enhancer):
            block = block - self._filter.removed * self._hum(block)
        peak = np.abs(block).max()
        if peak and not self._unit / _FAINTER < peak <= _LOUDER * self._unit:
            self._state, self._unit = self._first, peak
        scaled = (block / (self._unit or 1)).astype(np.float32)
        self._state, done = self._step(self._weights, self._state, scaled)
        if not np.isfinite(done := np.asarray(done)).all():
            self._state, done = self._first, np.zeros_like(done)
        return done * np.float64(self._unit)

    def _ready(self, block: np.ndarray) -> np.ndarray:
        hop, waiting = self._filter.hop, np.concatenate([self._waiting, block], 1)
        whole = waiting.shape[1] // hop * hop
        hops = [self._hop(waiting[:, at : at + hop]) for at in range(0, whole, hop)]
        done = np.concatenate([np.zeros((self._filter.outputs, 0)), *hops], 1)
        done = done[:, self._early :][:, : self._owed].astype(self._dtype)
        self._waiting, self._early = waiting[:, whole:].copy(), max(self._early - whole, 0)
        self._owed -= done.shape[1]
        return done[0] if self._flat or self._mono else done

    def push(self, block: ArrayLike) -> np.ndarray:
        """Take (channels, samples), or (samples,) of one channel, and return what is ready.

        Joined, the outputs line up with the input. They are float32 for float32 input.
        """
        given = np.asarray(block)
        if (
            given.dtype.kind not in "fiu"
            or (given.shape[:-1] or (1,)) != (self.channels,)
            or not given.ndim
        ):
            raise AudioBayesError(
                f"A block must be real numbers of shape ({self.channels}, samples), "
                f"but is {given.dtype} of shape {given.shape}."
            )
        self._flat, good = given.ndim == 1, np.isfinite(given)
        self._dtype = np.dtype(np.float32 if given.dtype == np.float32 else np.float64)
        self.bad_samples += int(good.size - good.sum())
        self._owed += given.shape[-1]
        return self._ready(np.where(good, given, 0).reshape(self.channels, given.shape[-1]))

    def flush(self) -> np.ndarray:
        """The rest of the output. What is pushed after it starts a new stream."""
        silence = self._filter.delay + self._filter.hop - 1
        done = self._ready(np.zeros((self.channels, silence)))
        self._restart()
        return done


def live(job: str, rate: float, channels: int = 1, **options: Any) -> Stream:
    """Run `denoise` or `enhance` on sound as it arrives.

    Args:
        job: "denoise" or "enhance".
        rate: the sample rate in Hz.
        channels: how many each block has.
        options: the job's own. One that cannot work live is refused with the reason.
    """
    refuse_what_cannot_work(job, options)
    return Stream(job, rate, channels, configured(jobs.load(job), options))
