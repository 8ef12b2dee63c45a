"""What the presets of `denoise` share: the repairs that come first."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from audiobayes.dsp.chunks import Chunk
from audiobayes.dsp.spectra import Grid
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Output, Preset, Steps, preliminary
from audiobayes.jobs.denoise.filtering import Cleaned
from audiobayes.jobs.denoise.options import DenoiseOptions
from audiobayes.jobs.options import removed_share
from audiobayes.jobs.restore.default import Default as Restorer
from audiobayes.jobs.restore.default import Mended
from audiobayes.jobs.restore.job import JOB as RESTORE
from audiobayes.jobs.restore.options import KINDS
from audiobayes.jobs.restore.suspicion import suspected


class Facts(NamedTuple):
    cleaned: Cleaned
    #: Each of `restore`'s chunks within this one, with its facts.
    repairs: list[tuple[Chunk, Mended | None]]
    #: The kinds of damage that showed.
    damage: set[str]


class DenoisePreset(Preset):
    #: That of the result's `variance`.
    grid: Grid

    def __init__(self, recording: Recording, options: DenoiseOptions) -> None:
        super().__init__(recording, options)
        self.share = removed_share(options.max_reduction)
        self.restorer = Restorer(recording, RESTORE.configure())

    @abstractmethod
    def denoise(self, chunk: Chunk) -> Steps[Output]: ...

    def process(self, chunk: Chunk) -> Steps[Output]:
        chunking = self.restorer.chunking
        fade = chunking.crossfade()
        pieces, repairs, damage = [], [], set()
        for part in chunking.chunks([chunk.audio], chunk.audio.shape[1]):
            part = replace(part, start=chunk.start + part.start)
            shown = suspected(part.audio, self.rate)
            damage |= shown
            mended = Output({"restored": part.audio})
            if kinds := {None: shown, True: KINDS, False: ()}[self.options.restore]:
                restorer = Restorer(self.recording, RESTORE.configure(repair=kinds))
                mended = yield from preliminary(restorer.process(part))
            pieces.append(fade.push(mended.stems, part.last)["restored"])
            repairs.append((part, mended.facts))
        output = yield from self.denoise(replace(chunk, audio=np.concatenate(pieces, axis=1)))
        clean = output.stems["clean"]
        stems = {"clean": clean, "noise": chunk.audio - clean}
        return output._replace(stems=stems, facts=Facts(output.facts, repairs, damage))
