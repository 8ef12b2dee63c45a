"""From the reported pitches of each frame to notes. This is post-processing."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from audiobayes.jobs.pitch import tuning
from audiobayes.jobs.pitch.candidates import Candidates
from audiobayes.jobs.pitch.scales import to_hertz

#: A steady stretch is sought within this many frames, which bounds the work.
_LONGEST_FRAMES = 400


class Note(NamedTuple):
    #: In seconds.
    onset: float
    offset: float
    #: The nearest MIDI key, and the measured pitch in Hz.
    pitch: int
    frequency: float
    #: From 1 to 127, by the level against the recording's loud frames.
    velocity: int
    #: The mean over its frames.
    probability: float


class _Run(NamedTuple):
    """Frames in rising order, and the candidate of each."""

    frames: np.ndarray
    places: np.ndarray

    def part(self, start: int, stop: int) -> "_Run":
        return _Run(self.frames[start:stop], self.places[start:stop])


def _runs(chosen: np.ndarray, back: np.ndarray) -> Iterator[_Run]:
    """The stretches of each track in which it is reported."""
    open_runs: dict[int, list[tuple[int, int]]] = {}
    for frame in range(len(chosen) + 1):
        earlier, open_runs = open_runs, {}
        for place in np.flatnonzero(chosen[frame]).tolist() if frame < len(chosen) else ():
            open_runs[place] = earlier.pop(back[frame, place], [])
            open_runs[place].append((frame, place))
        yield from (_Run(*np.array(cells).T) for cells in earlier.values())


def _steps(keys: np.ndarray, cost: float) -> list[int]:
    """The edges of the best fit by constant stretches, each of which costs this much."""
    if np.ptp(keys) < 0.5:
        return [0, len(keys)]
    centred = keys.astype(float) - keys[0]
    sums, squares = (np.r_[0, np.cumsum(centred**power)] for power in (1, 2))
    best, previous = np.zeros(len(keys) + 1), np.zeros(len(keys) + 1, int)
    for stop in range(1, len(keys) + 1):
        starts = np.arange(max(0, stop - _LONGEST_FRAMES), stop)
        misfit = (
            squares[stop] - squares[starts] - (sums[stop] - sums[starts]) ** 2 / (stop - starts)
        )
        previous[stop] = starts[(best[starts] + misfit).argmin()]
        best[stop] = (best[starts] + misfit).min() + cost
    edges = [len(keys)]
    while edges[-1]:
        edges.append(int(previous[edges[-1]]))
    return edges[::-1]


def _held_keys(found: Candidates, runs: Iterator[_Run], hop: float) -> Iterator[tuple[int, _Run]]:
    """Runs cut where the pitch steps, and joined where one key goes on after a short gap."""
    by_key: dict[int, list[_Run]] = {}
    for run in runs:
        keys = found.keys[run]
        restless = np.median(np.abs(np.diff(keys, prepend=keys[0]))) / hop / tuning.VIBRATO_SPEED
        for start, stop in pairwise(_steps(keys, (1 + restless**2) * tuning.STEP_COST / hop)):
            by_key.setdefault(round(float(np.median(keys[start:stop]))), []).append(
                run.part(start, stop)
            )
    for key, parts in by_key.items():
        frames, places = map(np.concatenate, zip(*parts, strict=True))
        frames, first = np.unique(frames, return_index=True)
        breaks: list[int] = (np.flatnonzero(np.diff(frames) > 1 + tuning.GAP / hop) + 1).tolist()
        for start, stop in pairwise([0, *breaks, len(frames)]):
            yield key, _Run(frames, places[first]).part(start, stop)


def _strikes(found: Candidates, run: _Run, hop: float) -> list[int]:
    """The edges of the notes within a held key."""
    edges, reach, rise, keys = [0], round(tuning.QUICKEST / hop), found.rise[run], found.keys[run]
    after_gap = np.diff(run.frames, prepend=run.frames[0]) > 1
    for at in np.flatnonzero(rise > tuning.STRIKE / (1 + after_gap)).tolist():
        around = slice(max(0, at - reach), at + reach)
        # A peak is lower while its pitch moves, so vibrato makes rises of its own.
        wavering = (
            np.ptp(keys[around]) > tuning.WAVERING
            and np.ptp(found.level[run.part(around.start, around.stop)]) < 2 * tuning.STRIKE
        )
        highest = rise[at] == rise[around].max() and not wavering
        if highest and run.frames[at] - run.frames[edges[-1]] >= reach and at + reach <= len(rise):
            edges.append(at)
    return [*edges, len(rise)]


def find_notes(
    found: Candidates,
    odds: np.ndarray,
    margin: np.ndarray,
    back: np.ndarray,
    hop: float,
    shortest: float,
) -> list[Note]:
    """`margin` is the log odds above the threshold, and positive just where a pitch is reported."""
    notes, loud = [], np.quantile(found.level[margin > 0], 0.9) if (margin > 0).any() else 0
    for key, held in _held_keys(found, _runs(margin > 0, back), hop):
        if margin[held].sum() * hop < tuning.PROOF:
            continue
        for start, stop in pairwise(_strikes(found, held, hop)):
            run = held.part(start, stop)
            onset = max(float(run.frames[0]) * hop - tuning.LATE, 0.0)
            offset = float(run.frames[-1] + 1) * hop - tuning.LATE
            if offset - onset < max(shortest, hop / 2) - 1e-9:
                continue
            # General MIDI's loudness goes with the square of the velocity.
            velocity = np.clip(100 * 10 ** ((found.level[run].max() - loud) / 40), 1, 127)
            hertz = float(to_hertz(np.median(found.keys[run])))
            notes.append(
                Note(onset, offset, key, hertz, round(velocity), float(expit(odds[run]).mean()))
            )
    return sorted(notes)
