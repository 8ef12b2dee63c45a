"""Take pops and clicks out of a channel, and then the tail that they share."""

from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.special import expit

from audiobayes.dsp import impulses
from audiobayes.dsp.runs import runs
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipes.restoration_clicks import at_clicks, drawn_clicks, local_variance
from audiobayes.jobs.base import Fit, Steps
from audiobayes.jobs.draws import gaussian
from audiobayes.jobs.restore import classifier, tuning
from audiobayes.jobs.restore.work import Repair, Work, deviation
from audiobayes.models.bases import triangles
from audiobayes.models.frames import OVERLAP, analysed, synthesised
from audiobayes.models.restoration import Suspects, Trails, clicked, trailed

#: An edit with another prior has no log odds. It gets these, which leave it to the classifier.
_UNDOUBTED = 10


class Search(Enum):
    #: Bursts that are too long for a click's window.
    POPS = auto()
    #: Only the likeliest clicks, so that clean sound costs little.
    GLANCE = auto()
    ALL = auto()
    #: Those that were hidden by larger ones.
    HIDDEN = auto()
    #: Those that shared a window with another.
    TWINS = auto()


class Known(NamedTuple):
    """What one search passes to the next."""

    #: The starts of the windows that hold clicks, and those (windows, width) clicks.
    starts: np.ndarray = np.zeros(0, int)
    clicks: np.ndarray | float = 0.0
    #: The starts of the windows that need not be tried again.
    cleared: np.ndarray = np.zeros(0, int)
    #: The whitened squares of the sound with its clicks in.
    white: np.ndarray | None = None


class Found(NamedTuple):
    """The windows of one search, of which at least one holds a click."""

    channel: int
    data: Suspects
    posterior: Posterior
    #: (windows, width) each: their samples, and their clicks.
    places: np.ndarray
    clicks: np.ndarray
    #: (windows,) each.
    probabilities: np.ndarray
    kept: np.ndarray
    #: As in `Known`.
    white: np.ndarray

    @property
    def marks(self) -> np.ndarray:
        """(samples,): the probability of the click that covers each, or 0."""
        marks = np.zeros(len(self.data.heard), np.float32)
        marks[self.places] = extents(self.clicks) * (self.kept * self.probabilities)[:, None]
        return marks


def extents(clicks: np.ndarray) -> np.ndarray:
    """(windows, width): True from each click's first strong sample to its last."""
    strong = np.abs(clicks) > tuning.CLICK_EDGE * np.abs(clicks).max(1, keepdims=True)
    return (strong.cumsum(1) > 0) & (strong[:, ::-1].cumsum(1)[:, ::-1] > 0)


def trailing(marks: np.ndarray, reach: int) -> np.ndarray:
    """Each mark, drawn out to so many samples."""
    return ndimage.maximum_filter1d(marks, reach, origin=(reach - 1) // 2) if reach > 1 else marks


def _windows(
    work: Work, channel: int, search: Search, known: Known
) -> tuple[Suspects, np.ndarray, np.ndarray]:
    """The data, the clicks to start from, and the whitened squares of the sound."""
    sound = work.sound[channel].astype(np.float32)
    rate = work.rate
    hop = 2 * work.third
    short = min(max(round(tuning.CLICK_SECONDS * rate), 4), tuning.CLICK_SAMPLES)
    longest = short
    room = len(sound) // hop * tuning.WINDOWS_A_HOP
    if search is Search.POPS:
        longest = min(round(tuning.POP_SECONDS * rate), tuning.POP_SAMPLES)
        room = tuning.POP_WINDOWS
    lead = short // 2 - 1
    width = longest + lead + 1
    rest = sound.copy()
    rest[known.starts[:, None] + np.arange(width)] -= known.clicks

    if search is Search.POPS:
        found = np.r_[impulses.pops(rest, short, longest), runs(work.bursts[channel])[:, 0]]
        white = impulses.whitened(rest, hop) if len(found) else rest
    else:
        white = impulses.whitened(rest, hop)
        found = impulses.peaks(white, rate, width)
    # A chunk's own ends would pass for clicks.
    found = found[(found > lead + short) & (found < work.length - width - short)]
    if search is Search.TWINS:
        beside = ndimage.maximum_filter1d(work.clicks[channel] > 0, 2 * width)
        found = found[beside[found] & (white[found] > tuning.TWIN_PEAK)]
    if search is Search.GLANCE:
        most = round(tuning.GLANCE_RATE * work.length / rate) + 1
        found = found[np.argsort(-impulses.towering(white, found, rate))[:most]]
    found = found[np.abs(found[:, None] - lead - known.cleared).min(1, initial=width) > lead]

    starts = impulses.spaced(np.r_[known.starts, found - lead], width, len(sound))[:room]
    places = np.pad(starts, (0, room - len(starts)))[:, None] + np.arange(width)
    first = np.zeros(places.shape, np.float32)
    first[: len(known.starts)] = known.clicks
    if search is Search.POPS:  # a field that held a pop from the start would keep it as sound
        first[:] = sound[places] * signal.windows.tukey(width, 2 * lead / width)
    arrays: Any = sound, work.observed_frames(hop), np.int32(places), np.int32(len(starts))
    data = Suspects(*arrays, hop, longest, rate)  # type: ignore[call-arg]
    return data, first, white if known.white is None else known.white


def click_fit(data: Suspects, clicks: np.ndarray) -> Fit:
    """Of the windows in `data`, starting from these clicks."""
    return Fit(clicked, (data,), at_clicks(data, clicks), tuning.CLICK_EFFORT)


def _search(work: Work, channel: int, search: Search, known: Known) -> Steps[Found | None]:
    data, first, white = _windows(work, channel, search, known)
    if not data.count:
        return None
    posterior = yield click_fit(data, first)
    places = np.asarray(data.places)[: int(data.count)]
    heard = np.asarray(data.heard)
    sound = posterior.output()
    clicks = (heard - sound)[places]
    odds = np.full(len(places), _UNDOUBTED)
    if "log_odds" in posterior.chain_means:
        odds = posterior.output("log_odds")[: len(places)]
    probabilities = expit(odds)
    if work.judge:
        sounds = heard, sound**2, posterior.output("white") ** 2, white
        cues = classifier.cues(places, clicks, odds, sounds, work.rate)
        doubt = tuning.FILLED_DOUBT * work.free[channel, places].any(1)
        if search is Search.POPS:
            doubt = tuning.BURST_DOUBT * work.bursts[channel, places].any(1)
        earlier = len(runs(work.clicks[channel] > 0))
        bursts = classifier.Bursts(places, clicks, odds, cues, doubt)
        probabilities = work.judge(bursts, work.length / work.rate, earlier)
    width = places.shape[1]
    around = np.take(heard, places[:, :1] + np.arange(-3 * width, 4 * width), mode="clip")
    louder = np.abs(sound[places]).max(1) > np.abs(around).max(1)
    kept = (probabilities > 0.5) & clicks.any(1) & ~louder
    found = Found(channel, data, posterior, places, clicks, probabilities, kept, white)
    first_look = work.judge and search in (Search.POPS, Search.GLANCE)
    return found if (kept & (probabilities > tuning.FIRST_CLICK * bool(first_look))).any() else None


def mark(work: Work, channel: int, marks: np.ndarray, sound: np.ndarray, *repair: Any) -> None:
    """Take this sound wherever a click has a probability. `repair` is the rest of a `Repair`."""
    work.apply(Repair(slice(channel, channel + 1), marks[None] > 0, *repair), sound[None])
    work.clicks[channel] = np.maximum(work.clicks[channel], marks)


def _take_out(work: Work, found: Found) -> tuple[Found, np.ndarray]:
    """Returns it with the (samples,) that it took."""
    before = work.sound[found.channel].copy()
    posterior = found.posterior
    mark(
        work,
        found.channel,
        found.marks,
        posterior.output(),
        partial(deviation, drawn_clicks, posterior),
    )
    return found, before - work.sound[found.channel]


def remove_clicks(work: Work, channel: int) -> Steps[list[tuple[Found, np.ndarray]]]:
    """Returns each search that found some, with the (samples,) that it took out."""
    removed, known = [], Known()
    if pops := (yield from _search(work, channel, Search.POPS, Known())):
        removed.append(_take_out(work, pops))
    for search in Search.GLANCE, Search.ALL, Search.HIDDEN:
        if not (found := (yield from _search(work, channel, search, known))):
            return removed
        cleared = (found.probabilities < tuning.CLEARED) & (search is Search.ALL)
        starts = found.places[:, 0]
        known = Known(starts[found.kept], found.clicks[found.kept], starts[cleared], found.white)
    assert found
    found, taken = _take_out(work, found)
    removed.append((found, taken))

    if twins := (yield from _search(work, channel, Search.TWINS, Known())):
        removed.append(_take_out(work, twins))
    if found.kept.sum() >= tuning.FEWEST_FOR_TAIL:
        yield from _remove_tail(work, channel, taken, found.marks)
    return removed


def _remove_tail(work: Work, channel: int, clicks: np.ndarray, marks: np.ndarray) -> Steps[None]:
    """`clicks` and their `marks` are (samples,)."""
    knots = np.multiply(tuning.TAIL_KNOTS, work.rate)
    shapes = triangles(np.arange(max(int(knots[-1]), 1)), knots)[1:-1]
    shapes /= np.maximum(shapes.sum(1, keepdims=True), 1)
    tails = signal.oaconvolve(clicks[None], shapes, axes=1)[:, : len(clicks)]
    sound = work.sound[channel].astype(np.float32)
    hop = 2 * work.third
    variance = local_variance(analysed(sound, hop))
    data = Trails(sound, work.observed_frames(hop), variance, np.float32(tails), hop)  # type: ignore[arg-type]
    posterior = yield Fit(trailed, (data,), effort=tuning.TAIL_EFFORT)
    if posterior.output("log_gain") < tuning.LEAST_TAIL_GAIN:
        return
    later = trailing(marks, shapes.shape[1]) * ~work.free[channel]
    floor = np.quantile(variance[np.asarray(data.live)], tuning.SURFACE_QUANTILE, axis=0)
    surface = np.minimum(ndimage.percentile_filter(floor, 25, tuning.SURFACE_BINS), variance)

    def vary(seed: int) -> np.ndarray:
        """Where clicks ring alike it is a record, with more of them too faint to be told apart."""
        cells = gaussian(np.random.default_rng(seed), OVERLAP * surface, surface + 0j)
        return synthesised(cells, hop)[None]

    mark(work, channel, later, posterior.output(), vary)
