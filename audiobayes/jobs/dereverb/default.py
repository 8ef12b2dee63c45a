"""The preset of `dereverb`: time the room, cancel what can be predicted, and filter the rest."""

from typing import NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking, Stems
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Arrays
from audiobayes.io.recording import Recording
from audiobayes.jobs import draws
from audiobayes.jobs.base import Fit, Output, Preset, Steps
from audiobayes.jobs.dereverb import music, tuning
from audiobayes.jobs.dereverb.front_end import Heard, room_grid
from audiobayes.jobs.dereverb.options import DereverbOptions
from audiobayes.jobs.options import removed_share
from audiobayes.jobs.wiener import resynthesised
from audiobayes.models.room import voice_in_room


class Room(NamedTuple):
    """A chunk's facts."""

    t60: float
    #: The tail's share of the voice and the tail.
    tail: float


class Default(Preset):
    models = (voice_in_room,)

    def __init__(self, recording: Recording, options: DereverbOptions) -> None:
        super().__init__(recording, options)
        self.grid = room_grid(self.rate)
        self.share = removed_share(options.max_reduction)
        chunking = Chunking(self.grid.transform.hop, tuning.CHUNK_FRAMES, tuning.OVERLAP_FRAMES)
        self.stretches = [{"start": 0.0, "end": round(recording.seconds, 2), "source": "speech"}]
        if options.source == "auto":
            self.stretches = music.stretches_of(recording, chunking)
        self.chunking = music.cut_at(chunking, self.stretches, self.rate)

    def process(self, chunk: Chunk) -> Steps[Output]:
        spoken = music.spoken(chunk, self.stretches, self.rate)
        if not (heard := spoken and Heard.of(chunk.audio, self.grid, self.chunking)):
            return Output({"dry": chunk.audio, "removed": np.zeros_like(chunk.audio)})

        # With the taps held at nothing, the tail is the room's own.
        shares = heard.voice_shares(heard.power)
        data = heard.data(shares**2 * heard.power, 0 * heard.power, tail=0)
        timed = yield Fit(voice_in_room, (data,), preliminary=True)
        late = (timed.output("late") @ data.counts)[heard.live].sum()
        voice = (timed.state["v"] @ data.counts)[heard.live].sum()
        room = Room(float(timed.state["decay"]), float(late / (late + voice)))

        data = data._replace(echo=heard.echo(room.tail))
        cancelled = yield Fit(voice_in_room, (data,), timed.state, preliminary=True)

        # The network hears the voice better in what the taps leave.
        power = heard.power_of(cancelled.output("unpredicted"))
        shares = heard.voice_shares(power)
        data = heard.data(shares * power, tuning.REST * (1 - shares) * power, room.tail)
        start = {site: cancelled.state[site] for site in ("taps", "share", "steady", "decay")}
        posterior = yield Fit(voice_in_room, (data,), start)

        mean = heard.dry_cells(posterior.output(), posterior.output("unpredicted"))
        removed = self.share * heard.spectra.audio(heard.in_channels(heard.cells - mean))
        stems = {"dry": chunk.audio - removed, "removed": removed}
        return Output(stems, room, self._draws(heard, posterior, mean))

    def _draws(self, heard: Heard, posterior: Posterior, mean: np.ndarray) -> draws.Draws:
        def vary(state: Arrays, rng: np.random.Generator) -> Stems:
            spread = self.grid.spread((heard.live[:, None] * state["spread"])[: mean.shape[1]])
            cells = heard.dry_cells(state["output"], state["unpredicted"]) - mean
            cells += draws.gaussian(rng, spread, mean)
            wave = self.share * resynthesised(heard.spectra, heard.in_channels(cells))
            return {"dry": wave, "removed": -wave}

        return draws.from_posterior(posterior, ("output", "unpredicted", "spread"), vary)
