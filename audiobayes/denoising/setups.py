"""Each preset's model, settings and starting point for one chunk."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaincinv

from audiobayes.denoising.front_end import Analysis
from audiobayes.fitting import Setup
from audiobayes.inference import gamma_mrf
from audiobayes.inference.recipe import Recipe
from audiobayes.inference.scope import Model
from audiobayes.models import gamma_mrf as models
from audiobayes.transforms import local_mean

ANCHORED = {
    "white": models.anchored_white,
    "stationary": models.anchored_stationary,
    "varying": models.anchored_varying,
}
PAPER = {"white": models.white_noise, "varying": models.chain_noise}
_LEVEL_BANDS = 4
#: Half of real Gaussian coefficients have under this share of the mean power.
MEDIAN_POWER = 0.455


@dataclass(frozen=True)
class Temper:
    """How boldly the default model claims sound for the noise."""

    time_coupling: float
    frequency_coupling: float
    #: The source's anchor: its strength, its extra strength below 40 Hz, and where it rests as a
    #: share of the noise.
    pull: float
    rumble_pull: float
    rest: float
    #: Per frame and kHz, and per bin: both chains keep pace with their likelihoods.
    spectrum_stiffness: float
    level_stiffness: float
    #: The median filter of the starting spectrum, in bins.
    start_width: int
    #: See `inference.gamma_mrf.scheme`.
    penalty: float


#: A stiff noise spectrum cannot take in held notes or a steady bass.
CAREFUL = Temper(
    time_coupling=0.5,
    frequency_coupling=2.5,
    pull=0.11,
    rumble_pull=0.0,
    rest=0.02,
    spectrum_stiffness=8.0,
    level_stiffness=10.0,
    start_width=9,
    penalty=0.25,
)
#: A voice holds no note for long, so whatever is steady is noise.
SPEECH = Temper(
    time_coupling=0.3,
    frequency_coupling=1.0,
    pull=0.12,
    rumble_pull=0.35,
    rest=0.02,
    spectrum_stiffness=0.3,
    level_stiffness=6.0,
    start_width=3,
    penalty=0.35,
)


@dataclass(frozen=True)
class NoiseProfile:
    """The mean power in each bin of a sample of pure noise, in the recording's units."""

    amplitude: float
    #: Relative to `amplitude`², and NaN in bins that the sample does not reach.
    spectrum: np.ndarray
    frames: int


@cache
def recipe(model: Model, penalty: float = 0.0) -> Recipe:
    parts = gamma_mrf.scheme(model, penalty), gamma_mrf.sampler(model), gamma_mrf.start_factors
    # The default's chains start from VB. The paper's need half their sweeps to learn couplings.
    schedule = (20, 0.25) if model in ANCHORED.values() else (1, 0.5)
    return Recipe(
        f"Gamma field, {model.__name__}, penalty {penalty}", *parts, *schedule, output="gain"
    )


def _running(values: np.ndarray, width: int, reduce: Any) -> np.ndarray:
    return reduce(sliding_window_view(np.pad(values, width // 2, mode="reflect"), width), axis=-1)


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Of each row. Sorting is several times faster than `np.quantile`."""
    return np.sort(np.ascontiguousarray(rows))[:, round(share * (rows.shape[1] - 1))]


def _noise_floor(power: np.ndarray, pooled: np.ndarray, width: int) -> np.ndarray:
    """Each bin's mean if its quietest tenth is pure noise, whose power is Gamma(`pooled`)."""
    tenth = (gammaincinv(pooled, 0.1) / pooled).astype(np.float32)
    return _running(_quantile(power.T, 0.1) / tenth, width, np.median)


def _noise_level(power: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The lower envelope, over time, of each frame's quiet bins. Its geometric mean is 1."""
    logs = _running(np.log(_quantile(power / floor, 0.3)), 3, np.mean)
    logs = _running(_running(logs, 9, np.min), 9, np.mean)
    return np.exp(logs - logs.mean())


def _filled(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Spread values of the live entries over all entries."""
    return np.interp(np.arange(len(live)), np.flatnonzero(live), values).astype(np.float32)


def _spectrogram(analysis: Analysis, frames: int, parts: int) -> models.Spectrogram:
    extra = frames - len(analysis.power)
    power = np.pad(analysis.power, ((0, extra), (0, 0)), constant_values=1e-10)
    live_frames = np.pad(analysis.live_frames, (0, extra))
    return models.Spectrogram(power, live_frames, analysis.live_bins, parts)  # type: ignore[arg-type]


def source_start(power: Any, noise: np.ndarray) -> np.ndarray:
    """What the 3 × 3 mean of the power has above the noise, and at least a tenth of the noise."""
    return np.maximum(local_mean(power) - noise, noise / 10)


def _cut_off(spectrum: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The links of the spectrum's chain that lie where a filter cuts off either end of the band.

    A stiff chain cannot follow such a cliff, which would pull the whole noise estimate down.
    """
    top = _running(_running(floor, 31, np.median), 41, np.max)
    cut = np.zeros(len(floor), bool)
    for inwards in (slice(None), slice(None, None, -1)):
        # The cliff's foot: from the end up to here, everything is 20 dB under the floor nearby.
        feet = np.flatnonzero(np.maximum.accumulate(spectrum[inwards]) < 0.01 * top[inwards])
        if len(feet):
            climb = np.argmax((spectrum > top / 2)[inwards][feet[-1] :])
            cut[inwards][: feet[-1] + climb] = True
    return cut[:-1] | cut[1:]


def _level_bands(hertz: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Triangles that share the live bins evenly on a roughly logarithmic scale."""
    place = np.log1p(hertz / 300)
    knots = np.linspace(0, place[live].max(), _LEVEL_BANDS)
    return np.array([np.interp(place, knots, peak) for peak in np.eye(_LEVEL_BANDS)], np.float32)


def default_setup(
    analysis: Analysis,
    frames: int,
    noise: str,
    temper: Temper,
    profile: NoiseProfile | None,
) -> Setup:
    """The anchored field, on a spectrogram padded to `frames`."""
    data = _spectrogram(analysis, frames, parts=2)
    power = analysis.live_part(analysis.power)
    hertz, pooled = analysis.grid.hertz, analysis.grid.widths[analysis.live_bins]
    floor, level = _noise_floor(power, pooled, temper.start_width), np.ones(len(power), np.float32)
    if noise == "varying":
        level = _noise_level(power, floor)
        floor = _noise_floor(power / level[:, None], pooled, temper.start_width)
    floor, level = _filled(floor, analysis.live_bins), _filled(level, np.asarray(data.live_frames))

    # Blind, the spectrum's anchor only keeps it from sinking without end.
    anchor_frames, anchor_power = np.full(len(hertz), 0.01), 1e-4 * floor
    spectrum_coupling = temper.spectrum_stiffness * len(power) * (hertz[1:] + 100) / 1000
    spectrum_coupling[_cut_off(analysis.power[analysis.live_frames].mean(axis=0), floor)] *= 1e-3
    if profile:
        known = np.isfinite(profile.spectrum)
        given = np.clip(profile.spectrum * (profile.amplitude / analysis.scale) ** 2, 1e-10, 1e10)
        floor, anchor_power = np.where(known, given, floor), np.where(known, given, anchor_power)
        # The sample weighs as much as the chunk, and is smoothed the more the shorter it is.
        anchor_frames = np.where(known, len(power), anchor_frames)
        spectrum_coupling[known[1:]] = 10 * len(power) / profile.frames
    if noise == "white":
        floor = np.full_like(floor, np.median(floor[analysis.live_bins]))

    bands = _level_bands(hertz, analysis.live_bins)
    beliefs = {
        "couplings": np.repeat([[temper.time_coupling], [temper.frequency_coupling]], 2, axis=1),
        "pull": temper.pull + temper.rumble_pull / (1 + (hertz / 40) ** 8),
        "rest": temper.rest * floor,
        "spectrum_coupling": spectrum_coupling,
        "spectrum_frames": anchor_frames,
        "spectrum_power": anchor_power,
        "level_coupling": temper.level_stiffness * (1 + bands @ analysis.live_bins)[:, None],
        "bands": bands,
    }
    floor = floor.astype(np.float32)
    start = {"v": source_start(data.power, level[:, None] * floor)}
    if noise == "white":
        start["r"] = floor[0]
    else:
        start["log_spectrum"] = np.log(floor)
    if noise == "varying":
        start["log_level"] = np.tile(np.log(level), (_LEVEL_BANDS, 1))
    as_floats: dict[str, Any] = {name: each.astype(np.float32) for name, each in beliefs.items()}
    return Setup(
        recipe(ANCHORED[noise], temper.penalty), (data, models.Beliefs(**as_floats)), start
    )


def paper_setup(analysis: Analysis, frames: int, noise: str) -> Setup:
    """The paper's model, on an MDCT padded to `frames`."""
    data = _spectrogram(analysis, frames, parts=1)
    variance = np.float32(np.median(analysis.live_part(analysis.power)) / MEDIAN_POWER)
    r = np.full(() if noise == "white" else data.power.shape, variance)
    return Setup(recipe(PAPER[noise]), (data,), {"v": source_start(data.power, r), "r": r})
