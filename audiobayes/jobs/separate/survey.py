"""One look at a whole recording: which channels work, how many sources there are, and where."""

from dataclasses import dataclass, field

import numpy as np

from audiobayes.dsp.channels import Channels, sort_channels
from audiobayes.dsp.geometry import Geometry, to_angles
from audiobayes.dsp.silence import Sound, levelled
from audiobayes.io.recording import Recording
from audiobayes.jobs.separate import localisation, tuning
from audiobayes.jobs.separate.localisation import Beams, Onsets, SteeredResponse
from audiobayes.jobs.separate.options import MOST_SOURCES


@dataclass(frozen=True)
class Survey:
    channels: Channels
    #: (sources, used microphones) and (used, used), in seconds. Sources are sorted by direction.
    delays: np.ndarray
    spacings: np.ndarray
    #: How many sources stand out.
    counted: int
    #: None without positions.
    steered: SteeredResponse | None
    warnings: list[str] = field(default_factory=list)


def separable(audio: np.ndarray, rate: int) -> Sound | None:
    """None if too little sounds."""
    sound = levelled(audio, rate)
    return sound if sound and sound.sounding.sum() >= tuning.FEWEST_SECONDS * rate else None


def excerpts(recording: Recording) -> np.ndarray | None:
    """The loudest second of each of many equal parts of what sounds. None if too little does."""
    spans = recording.spans(round(tuning.EXCERPT_SECONDS * recording.rate))
    levels = np.array([np.ptp(audio, axis=1).max() for audio in recording.read(spans)])
    if not levels.any():
        return None
    sounding = np.flatnonzero(levels > tuning.EXCERPT_LEVEL * levels.max())
    parts = np.array_split(sounding, min(tuning.EXCERPTS, len(sounding)))
    audio = np.concatenate([*recording.read([spans[p[levels[p].argmax()]] for p in parts])], axis=1)
    sound = separable(audio, recording.rate)
    return sound.audio if sound else None


def _strongest(shares: np.ndarray, count: int) -> np.ndarray:
    """Those that stand out, and then those found first."""
    return np.argsort(-shares * localisation.stands_out(shares), kind="stable")[:count]


def survey(
    audio: np.ndarray, rate: int, positions: np.ndarray | None, sources: int | None
) -> Survey:
    channels = sort_channels(audio.astype(float), None)
    used, warnings = channels.used, []
    if len(used) < 2:
        return Survey(channels, np.zeros((0, 1)), np.zeros((1, 1)), 1, None)
    onsets, tried = Onsets.of(audio[used], rate), min(max(6, (sources or 0) + 2), MOST_SOURCES + 2)
    steered = (
        None if positions is None else SteeredResponse(Geometry(positions[used]), onsets.hertz)
    )
    if steered:
        geometry, units = steered.geometry, steered.candidates(onsets, tried)
        placed, free = (
            max(localisation.coherence(onsets, each) for each in delays)
            for delays in (geometry.delays(units[:3]), localisation.blind_delays(onsets, 2))
        )
        if placed >= tuning.FITTING * free:
            shares = localisation.wins(onsets, steered.beams, geometry.delays(units))
            counted = localisation.count_of(shares)
            units = steered.refined(onsets, units[_strongest(shares, sources or counted)])
            delays = geometry.delays(units[np.argsort(to_angles(units)[:, 0])])
            return Survey(channels, delays, geometry.spacings, counted, steered)
        warnings.append(
            "The microphones' positions fit the recording badly, so the directions are doubtful. "
            "Check their unit, and that the rows are in the order of the channels."
        )
    delays = localisation.blind_delays(onsets, tried)
    shares = localisation.wins(
        onsets, Beams(onsets.hertz, localisation.spacings_from(delays[:2])), delays
    )
    counted = localisation.count_of(shares)
    delays = delays[_strongest(shares, sources or counted)]
    spacings = localisation.spacings_from(delays)
    return Survey(channels, delays[np.argsort(delays[:, -1])], spacings, counted, steered, warnings)
