"""Cut a recording into overlapping chunks and join the results, so that memory stays flat."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

#: Named (channels, samples) arrays that add up to the input.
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

    @classmethod
    def whole(cls, audio: np.ndarray) -> "Chunk":
        return cls(0, audio, slice(0, None), 0)

    @property
    def first_frame(self) -> int:
        """Counted within the recording."""
        return self.first_own_frame - self.own_frames.start

    def finer(self, frames_per_hop: int) -> "Chunk":
        """The same chunk, counted in shorter frames."""
        start, stop, n = self.own_frames.start, self.own_frames.stop, frames_per_hop
        return Chunk(
            self.index, self.audio, slice(n * start, stop and n * stop), n * self.first_own_frame
        )

    @property
    def last(self) -> bool:
        return self.own_frames.stop is None


@dataclass(frozen=True)
class Chunking:
    """Chunks that start on the frame grid."""

    hop: int
    #: The frame counts that a chunk is padded to, rising. Each one is compiled once.
    sizes: tuple[int, ...]
    overlap_frames: int
    #: Frames at which a chunk must start, if the length is known.
    cuts: tuple[int, ...] = ()

    def padded(self, frames: int) -> int:
        """Beyond the largest size, as for a whole recording, a multiple of the smallest."""
        return min((s for s in self.sizes if s >= frames), default=frames + -frames % self.sizes[0])

    def for_method(self, method: str) -> "Chunking":
        """A sampler runs for so long that less padding is worth compiling more sizes."""
        between = (3 * size // 2 for size in self.sizes[:2] if method == "gibbs")
        return replace(self, sizes=tuple(sorted({*self.sizes, *between})))

    def _steps(self, samples: int) -> list[int]:
        """In hops, between the starts of chunks of nearly equal length."""
        end, steps, edges = -(-samples // self.hop) - self.overlap_frames, [], [0]
        for cut in self.cuts:  # a chunk must hold two whole fades
            edges += [cut] * (edges[-1] + self.overlap_frames <= cut < end)
        for hops in np.diff([*edges, end]):
            count = max(1, -(-hops // (self.sizes[-1] - 1 - self.overlap_frames)))
            steps += np.diff(np.arange(count + 1) * hops // count).tolist()
        return steps

    def chunks(self, blocks: Iterable[np.ndarray], samples: int | None = None) -> Iterator[Chunk]:
        """In float64, from consecutive (channels, n) blocks of any size.

        If the number of `samples` is unknown, it reads two chunks ahead and gives full ones. Once
        the end is in sight it shares out the rest, so that the last has enough to fit.
        """
        hop, overlap, longest = self.hop, self.overlap_frames, self.sizes[-1] - 1
        stream = iter(blocks)
        held = list[np.ndarray]()
        steps = self._steps(samples) if samples else []
        index = first = size = 0
        while True:
            while size <= (steps[0] + overlap if steps else 2 * longest) * hop:
                if (block := next(stream, None)) is None:
                    steps = steps or self._steps(size)
                    break
                held, size = [*held, block], size + block.shape[1]
            last, step = len(steps) == 1, steps.pop(0) if steps else longest - overlap
            ends = np.cumsum([block.shape[1] for block in held])
            used = int(np.searchsorted(ends, (step + overlap) * hop)) + 1
            audio = np.concatenate(held[:used], axis=1, dtype=np.float64)
            own = slice(overlap // 2 if index else 0, None if last else step + overlap // 2)
            yield Chunk(index, audio[:, : (step + overlap) * hop], own, first + own.start)
            if last:
                return
            held, size = [audio[:, step * hop :], *held[used:]], size - step * hop
            index, first = index + 1, first + step

    def joined(
        self, tails: Stems, stems: Stems, last: bool, independent: bool = False
    ) -> tuple[Stems, Stems]:
        """Fade a chunk's stems in over the last one's `tails`: what is final, and new tails.

        `independent` ones keep their variance through the fade, and others their amplitude.
        """
        overlap = self.overlap_frames * self.hop
        rising = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap) ** 2
        for name, tail in tails.items():
            new = stems[name][:, :overlap]
            if independent:
                head = np.sqrt(1 - rising) * tail + np.sqrt(rising) * new
            else:
                head = tail + rising * (new - tail)
            stems = stems | {name: np.concatenate([head, stems[name][:, overlap:]], axis=1)}
        final = stems if last else {name: stem[:, :-overlap] for name, stem in stems.items()}
        return final, {name: stem[:, -overlap:] for name, stem in stems.items()}
