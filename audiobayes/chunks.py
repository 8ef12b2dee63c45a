"""Cut a recording into overlapping chunks and join the results, so that memory stays flat."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from audiobayes.recording import Recording

#: Named (channels, samples) arrays that add up to the input. One with no channels only marks time.
Stems = dict[str, np.ndarray]


@dataclass(frozen=True)
class Chunk:
    index: int
    #: (channels, samples)
    audio: np.ndarray
    #: The frames, counted within the chunk, that it reports on. These tile the recording.
    own_frames: slice
    #: The first of those, counted within the recording.
    first_own_frame: int


@dataclass(frozen=True)
class Chunking:
    """Chunks of nearly equal length that start on the frame grid."""

    hop: int
    #: The frame counts that a chunk is padded to, rising. Each one is compiled once.
    sizes: tuple[int, ...]
    overlap_frames: int

    def padded(self, frames: int) -> int:
        return next(size for size in self.sizes if size >= frames)

    def spans(self, samples: int) -> list[tuple[int, int]]:
        hops, overlap = -(-samples // self.hop), self.overlap_frames
        count = max(1, -(-(hops - overlap) // (self.sizes[-1] - 1 - overlap)))
        cuts = [index * (hops - overlap) // count for index in range(count + 1)]
        return [(a * self.hop, min(samples, (b + overlap) * self.hop)) for a, b in pairwise(cuts)]

    def chunks(self, recording: Recording) -> Iterator[Chunk]:
        spans, half = self.spans(recording.samples), self.overlap_frames // 2
        for index, audio in enumerate(recording.read(spans)):
            start, last = spans[index][0], index == len(spans) - 1
            until = None if last else (spans[index + 1][0] - start) // self.hop + half
            own = slice(half if index else 0, until)
            yield Chunk(index, audio, own, start // self.hop + own.start)

    def stream(self, recording: Recording, process: Callable[[Chunk], Stems]) -> Iterator[Stems]:
        """Yield consecutive pieces of the stems, cross-faded where chunks overlap."""
        overlap = self.overlap_frames * self.hop
        rising = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap) ** 2
        tails: Stems = {}
        for chunk in self.chunks(recording):
            stems, last = process(chunk), chunk.own_frames.stop is None
            if not all(np.isfinite(stem).all() for stem in stems.values()):
                raise FloatingPointError("The fit broke down. Please report this recording.")
            for name, tail in tails.items():
                head = tail + rising * (stems[name][:, :overlap] - tail)
                stems[name] = np.concatenate([head, stems[name][:, overlap:]], axis=1)
            tails = {name: stem[:, -overlap:] for name, stem in stems.items()}
            yield stems if last else {name: stem[:, :-overlap] for name, stem in stems.items()}
