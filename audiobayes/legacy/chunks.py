from collections.abc import Callable, Iterator

from audiobayes.dsp import chunks
from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.io.recording import Recording


class Chunking(chunks.Chunking):
    def stream(self, recording: Recording, process: Callable[[Chunk], Stems]) -> Iterator[Stems]:
        tails: Stems = {}
        for chunk in self.chunks(recording.stream(), recording.samples):
            final, tails = self.joined(tails, process(chunk), chunk.last)
            yield final
