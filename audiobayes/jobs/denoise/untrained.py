"""The untrained preset: the anchored Gamma field, with beliefs from a first look at the noise."""

from dataclasses import replace
from typing import ClassVar

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.inference.posterior import Posterior, SampledPosterior
from audiobayes.inference.recipes.gamma_mrf_start import at_floor, noise_floor, running
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Fit, Output, Steps
from audiobayes.jobs.denoise import filtering, guard, tuning
from audiobayes.jobs.denoise.base import DenoisePreset
from audiobayes.jobs.denoise.front_end import Noisy, field_grid
from audiobayes.jobs.denoise.noise_sample import NoiseProfile, noise_profile
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.jobs.wiener import as_edited
from audiobayes.models import gamma_mrf

_MODELS = {
    "white": gamma_mrf.anchored_white,
    "stationary": gamma_mrf.anchored_stationary,
    "varying": gamma_mrf.anchored_varying,
}
_OTHER_MODE = (
    "The chains cannot agree on what is noise and what is sound, so only the first was used. "
    "Point to the noise with --noise-span or --noise-clip."
)


def _cut_off(spectrum: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The links of the spectrum's chain that lie where a filter cuts off either end of the band.

    A stiff chain cannot follow such a cliff, which would pull the whole noise estimate down.
    """
    top = running(running(floor, 31, np.median), 41, np.max)
    cut = np.zeros(len(floor), bool)
    for inwards in (slice(None), slice(None, None, -1)):
        # The cliff's foot: from the end up to here, everything is far under the floor nearby.
        feet = np.flatnonzero(
            np.maximum.accumulate(spectrum[inwards]) < tuning.CLIFF_FOOT * top[inwards]
        )
        if len(feet):
            climb = np.argmax((spectrum > top / 2)[inwards][feet[-1] :])
            cut[inwards][: feet[-1] + climb] = True
    return cut[:-1] | cut[1:]


def _level_bands(hertz: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Triangles that share the live bins evenly on a roughly logarithmic scale."""
    place = np.log1p(hertz / tuning.LEVEL_BEND_HZ)
    knots = np.linspace(0, place[live].max(), tuning.LEVEL_BANDS)
    return np.array(
        [np.interp(place, knots, peak) for peak in np.eye(tuning.LEVEL_BANDS)], np.float32
    )


def anchored(
    noisy: Noisy,
    frames: int,
    noise: str,
    priors: tuning.NoisePriors,
    profile: NoiseProfile | None,
) -> Fit:
    """Of the data, padded to `frames`, with their beliefs and their start."""
    data = noisy.padded(frames)
    hertz = noisy.grid.hertz
    observed_bands = noisy.observed_bands
    floor, level = noise_floor(data, noise, noisy.grid.widths[observed_bands], priors.start_width)
    observed = int(noisy.observed_frames.sum())
    anchor_frames = np.full(len(hertz), tuning.BLIND_FRAMES)
    anchor_power = priors.blind_power * floor
    coupling = priors.spectrum_stiffness * observed * (hertz[1:] + 100) / 1000
    coupling[_cut_off(noisy.power[noisy.observed_frames].mean(axis=0), floor)] *= (
        tuning.CLIFF_LOOSENING
    )
    if profile:
        known, given = np.isfinite(profile.spectrum), profile.beside(noisy)
        floor, anchor_power = np.where(known, given, floor), np.where(known, given, anchor_power)
        # The sample weighs as much as the chunk, and is smoothed the more the shorter it is.
        anchor_frames = np.where(known, observed, anchor_frames)
        coupling[known[1:]] = tuning.SAMPLE_COUPLING * observed / profile.frames
    if noise == "white":
        floor = np.full_like(floor, np.median(floor[observed_bands]))
    bands = _level_bands(hertz, observed_bands)
    beliefs = gamma_mrf.Beliefs(
        couplings=np.repeat([[priors.time_coupling], [priors.frequency_coupling]], 2, axis=1),
        pull=priors.pull + priors.rumble_pull / (1 + (hertz / tuning.RUMBLE_HZ) ** 8),
        rest=tuning.REST * floor,
        spectrum_coupling=coupling,
        spectrum_frames=anchor_frames,
        spectrum_power=anchor_power,
        level_coupling=priors.level_stiffness * (1 + bands @ observed_bands)[:, None],
        bands=bands,  # type: ignore[arg-type]
        penalty=priors.penalty,
    )
    start = at_floor(noise, data, len(bands), floor.astype(np.float32), level)
    data = replace(data, floor=floor.astype(np.float32))
    return Fit(_MODELS[noise], (data, jax.tree.map(np.float32, beliefs)), start)


def _in_one_mode(posterior: Posterior) -> Posterior:
    """Chains far apart on the noise have found different modes. The first started best."""
    apart = np.ptp(posterior.info.traces["noise_db"].mean(1)) >= tuning.OTHER_MODE_DB
    return (
        posterior.of_chains([0]) if apart and isinstance(posterior, SampledPosterior) else posterior
    )


class Untrained(DenoisePreset):
    models: ClassVar[tuple[Model, ...]] = (gamma_mrf.anchored_varying,)

    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.grid = field_grid(self.rate)
        chunking = Chunking(self.grid.transform.hop, tuning.CHUNK_FRAMES, tuning.OVERLAP_FRAMES)
        self.chunking = chunking.for_method(options.settings.method)
        self.profile = noise_profile(options, recording, field_grid)
        # With no hint from the user, music may be at stake, and two guards protect it.
        self.guarded = not (options.speech or self.profile)
        self.priors = tuning.SPEECH if options.speech else tuning.CAREFUL

    @classmethod
    def models_for(cls, options: DenoiseOptions) -> tuple[Model, ...]:
        return (_MODELS[options.noise],)

    def denoise(self, chunk: Chunk) -> Steps[Output]:
        noisy = Noisy.of(chunk.audio, self.grid, dehum=True)
        if noisy and self.guarded:
            noisy = noisy.without_held_tones()
        if not (noisy and noisy.enough()):
            return filtering.hum_only(chunk, noisy, self.share)
        frames = noisy.spectra.frames
        padded = self.chunking.padded(frames)
        fit = anchored(noisy, padded, self.options.noise, self.priors, self.profile)
        every_chain = yield fit
        posterior = _in_one_mode(every_chain)

        guarded, trust = None, 1.0
        if self.guarded and self.options.postprocess:
            stock = _in_one_mode((yield from self.unedited(fit, posterior)))
            gain, noise = (stock.output(name)[:frames] for name in ("output", "noise"))
            trust = guard.trust(noisy, noise)
            guarded = 1 - (1 - gain) * trust * guard.trust_by_bin(noisy, noise)
            if self.options.edits.name:
                guarded = as_edited(guarded, gain, posterior.output()[:frames])
        output = filtering.split(chunk, noisy, posterior, self.share, guarded, trust)
        return output if posterior is every_chain else output._replace(warnings=(_OTHER_MODE,))
