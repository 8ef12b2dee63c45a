"""Read any audio file from start to end, and notice when it is cut short."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from audiobayes.errors import AudioBayesError
from audiobayes.io import headers

BLOCK = 1 << 14
#: What libsndfile reports for a length that a file does not state.
_UNKNOWN_FRAMES = 2**63 - 1
#: The same, as the lengths that streaming programs write in a header.
_UNKNOWN_BYTES = range(0x7FFF_0000, 0x8000_0001), range(0xFFFF_0000, 0x1_0000_0000)


@dataclass
class Decoder:
    rate: int
    channels: int
    #: libsndfile's name for the sample format, or "LOSSY".
    subtype: str
    #: Yields consecutive (channels, n) blocks from the start.
    blocks: Callable[[], Iterator[np.ndarray]]
    #: The samples that its header promises; 0 if it does not say.
    promised: int = 0
    #: Set once the file is known to be damaged or cut short.
    damaged: bool = False


class Forwards(soundfile.SoundFile):
    """Never seeks. soundfile does so after each read, which upsets MP3 and unsized FLAC."""

    def seekable(self) -> bool:
        return False


def read_blocks(file: soundfile.SoundFile, decoder: Decoder) -> Iterator[np.ndarray]:
    while True:
        block = np.full((BLOCK, file.channels), np.nan)
        try:
            block = file.read(out=block)
        except soundfile.SoundFileError:
            decoder.damaged = True
            yield block[~np.isnan(block).any(1)].T  # what arrived before the fault
            return
        if not len(block):
            return
        yield block.T


def _promised(file: soundfile.SoundFile) -> int:
    """libsndfile shortens the length of a WAV or AIFF file to what is there, and logs that."""
    sizes = re.search(r"(?:data|SSND) *: (\d+) \(should be (\d+)\)", file.extra_info)
    if sizes and not any(int(sizes[1]) in unknown for unknown in _UNKNOWN_BYTES):
        return max(file.frames, 1) * int(sizes[1]) // max(int(sizes[2]), 1)
    if file.format == "RF64" and (stated := re.search(r"Frames *: (\d+)", file.extra_info)):
        return max(int(stated[1]), file.frames)
    return 0 if file.frames == _UNKNOWN_FRAMES else file.frames


def native_decoder(path: Path) -> Decoder | None:
    """None if libsndfile does not know the format."""

    def opened() -> Forwards:
        # By descriptor, the format comes from the content and never from the name.
        return Forwards(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))

    try:
        with opened() as file, path.open("rb") as stream:
            facts = file.samplerate, file.channels, file.subtype
            promised, mend = _promised(file), headers.mend(stream, file)
            cut = file.format == "OGG" and not headers.ogg_is_whole(stream)
    except soundfile.SoundFileError:
        return None
    except OSError as error:
        raise AudioBayesError(
            f"Cannot open {path}: {error.strerror}. Check its permissions."
        ) from None

    def blocks() -> Iterator[np.ndarray]:
        if mend is None:
            with opened() as file:
                yield from read_blocks(file, decoder)
            return
        with path.open("rb") as stream, Forwards(headers.Spliced(mend, stream), **mend.raw) as file:
            yield from read_blocks(file, decoder)

    decoder = Decoder(*facts, blocks, 0 if mend else promised, cut)
    return decoder
