"""The untrained preset: the anchored Gamma field, with beliefs from a first look at the noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.inference.posterior import Posterior, SampledPosterior
from audiobayes.inference.recipes.gamma_mrf_start import at_floor, noise_floor, running
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.denoise import tuning, wiener
from audiobayes.jobs.denoise.front_end import Grid, Spectra, spectra_of, without_held_tones
from audiobayes.jobs.denoise.options import DenoiseOptions, read_noise_sample
from audiobayes.jobs.denoise.stretches import Stretch
from audiobayes.models import gamma_mrf as models

_OTHER_MODE = (
    "The chains cannot agree on what is noise and what is sound, so only the first was used. "
    "Point to the noise with --noise-span or --noise-clip."
)


class NoiseProfile(NamedTuple):
    """The mean power in each bin of a sample of pure noise, in the recording's units."""

    amplitude: float
    #: Relative to `amplitude`², and NaN in bins that the sample does not reach.
    spectrum: np.ndarray
    frames: int

    def beside(self, spectra: Spectra) -> np.ndarray:
        """The spectrum in the units of a chunk."""
        return np.clip(self.spectrum * (self.amplitude / spectra.scale) ** 2, 1e-10, 1e10)


def noise_profile(
    sample: np.ndarray, rate: int, grid: Grid, grid_at: Callable[[int], Grid]
) -> NoiseProfile | None:
    """On `grid`, whose like `grid_at` gives for the sample's rate."""
    spectra = spectra_of(sample, grid_at(rate), dehum=True)
    if spectra is None or not spectra.live_frames.any():
        return None
    power = spectra.power[spectra.live_frames]
    # At a given density per Hz, a coefficient's power grows with the sample rate.
    own = power.mean(axis=0) * grid.rate / rate
    spectrum = np.interp(grid.hertz, spectra.grid.hertz, own, right=np.nan)
    return NoiseProfile(spectra.scale, spectrum, len(power))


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
    spectra: Spectra,
    frames: int,
    noise: str,
    priors: tuning.NoisePriors,
    profile: NoiseProfile | None,
) -> Analysis:
    """The data, padded to `frames`, with their beliefs and their start."""
    data, hertz, live_bins = spectra.padded(frames), spectra.grid.hertz, spectra.live_bins
    floor, level = noise_floor(data, noise, spectra.grid.widths[live_bins], priors.start_width)
    heard = int(spectra.live_frames.sum())
    anchor_frames = np.full(len(hertz), tuning.BLIND_FRAMES)
    anchor_power = priors.blind_power * floor
    coupling = priors.spectrum_stiffness * heard * (hertz[1:] + 100) / 1000
    coupling[_cut_off(spectra.power[spectra.live_frames].mean(axis=0), floor)] *= (
        tuning.CLIFF_LOOSENING
    )
    if profile:
        known, given = np.isfinite(profile.spectrum), profile.beside(spectra)
        floor, anchor_power = np.where(known, given, floor), np.where(known, given, anchor_power)
        # The sample weighs as much as the chunk, and is smoothed the more the shorter it is.
        anchor_frames = np.where(known, heard, anchor_frames)
        coupling[known[1:]] = tuning.SAMPLE_COUPLING * heard / profile.frames
    if noise == "white":
        floor = np.full_like(floor, np.median(floor[live_bins]))
    bands = _level_bands(hertz, live_bins)
    beliefs = models.Beliefs(
        couplings=np.repeat([[priors.time_coupling], [priors.frequency_coupling]], 2, axis=1),
        pull=priors.pull + priors.rumble_pull / (1 + (hertz / tuning.RUMBLE_HZ) ** 8),
        rest=tuning.REST * floor,
        spectrum_coupling=coupling,
        spectrum_frames=anchor_frames,
        spectrum_power=anchor_power,
        level_coupling=priors.level_stiffness * (1 + bands @ live_bins)[:, None],
        bands=bands,  # type: ignore[arg-type]
        penalty=priors.penalty,
    )
    start = at_floor(noise, data, len(bands), floor.astype(np.float32), level)
    data = replace(data, floor=floor.astype(np.float32))
    return Analysis((data, jax.tree.map(np.float32, beliefs)), start, spectra)


class Untrained(Preset):
    model, drawn = models.anchored_varying, ("output", "spread")

    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.grid, self.sample = Grid.default(self.rate), read_noise_sample(options, recording)
        self.chunking = Chunking(
            self.grid.transform.hop, tuning.CHUNK_FRAMES, tuning.OVERLAP_FRAMES
        ).for_method(options.settings.method)
        self.profile = self.sample and noise_profile(*self.sample, self.grid, Grid.default)
        # With no hint from the user, music may be at stake, and two guards protect it.
        self.guarded = not (options.speech or self.profile)
        self.stretches = [Stretch(0, recording.samples, "speech" if options.speech else "music")]
        #: Whether its speech gets the trained prior, and whether the network chose the stretches.
        self.trained = self.judged = False

    @classmethod
    def model_for(cls, options: DenoiseOptions) -> Model:
        return getattr(models, f"anchored_{options.noise}")

    def analyse(self, carry: None, chunk: Chunk) -> Analysis:
        spectra = spectra_of(chunk.audio, self.grid, dehum=True)
        if spectra and self.guarded:
            spectra = without_held_tones(spectra)
        if not (spectra and spectra.enough):
            return Analysis(view=spectra)
        priors = tuning.SAMPLED if self.options.settings.method == "gibbs" else tuning.CAREFUL
        priors = tuning.SPEECH if self.options.speech else priors
        frames = self.chunking.padded(len(spectra.power))
        found = anchored(spectra, frames, self.options.noise, priors, self.profile)
        return found._replace(model=Untrained.model_for(self.options))

    def heard(self, posterior: Posterior) -> Posterior:
        """Chains far apart on the noise have found different modes. The first started best."""
        noise = posterior.info.traces["noise_db"]
        gap = np.ptp(noise.mean(1))
        if not isinstance(posterior, SampledPosterior) or gap < tuning.OTHER_MODE_DB:
            return posterior
        info = replace(posterior.info, warnings=(*posterior.info.warnings, _OTHER_MODE))
        return replace(posterior.first_chain(), info=info)

    def render(self, carry: None, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        guarded = self.guarded and self.options.postprocess and view and view.grid is self.grid
        return wiener.split(chunk, view, posterior, self.options.max_reduction, bool(guarded))
