"""Find the music, which `dereverb` leaves as it is."""

from dataclasses import replace

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.io.recording import Recording
from audiobayes.jobs import stretches
from audiobayes.jobs.denoise import prior
from audiobayes.jobs.denoise.front_end import Noisy
from audiobayes.jobs.dereverb import tuning
from audiobayes.jobs.listening import speech_grid
from audiobayes.jobs.parallel import in_order, threads_for
from audiobayes.jobs.stretches import Stretches


def stretches_of(recording: Recording, chunking: Chunking) -> Stretches:
    """By what the network of `denoise` hears."""
    grid = speech_grid(recording.rate)

    def evidence(chunk: Chunk) -> np.ndarray:
        found = np.zeros(grid.transform.frames(chunk.audio.shape[1]), np.float32)
        if (noisy := Noisy.of(chunk.audio, grid, dehum=False)) and noisy.enough(2):
            voice, music = stretches.presence(prior.expected(noisy, chunking.padded(len(found))))
            found = noisy.observed_frames * (voice - tuning.MUSIC_WEIGHT * music)[: len(found)]
        return found[chunk.own_frames(grid.transform.hop)]

    chunks = chunking.chunks(recording.stream(), recording.samples)
    found = np.concatenate([*in_order(evidence, chunks, threads_for(recording, chunking))])
    return stretches.divided(found, grid.hop_seconds, recording.seconds)


def cut_at(chunking: Chunking, found: Stretches, rate: int) -> Chunking:
    """Two chunks fade into each other within the speech, so music never meets the model."""
    cuts = (
        int(each["start"] * rate) // chunking.hop
        - chunking.overlap_frames * (each["source"] == "music")
        for each in found[1:]
    )
    return replace(chunking, cuts=tuple(cuts))


def spoken(chunk: Chunk, found: Stretches, rate: int) -> bool:
    middle = (chunk.start + chunk.stop) / 2 / rate
    return next(each["source"] for each in reversed(found) if each["start"] <= middle) == "speech"
