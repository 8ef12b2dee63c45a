"""Work around headers that would make libsndfile stop early without a word."""

import io
import os
import struct
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import soundfile

_PLAIN = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")
#: By an MPEG header's version bits: its sample rates, and the bytes of a frame at bitrate index 9
#: times the rate.
_MPEG = {
    3: ((44100, 48000, 32000), 144 * 128_000),
    2: ((22050, 24000, 16000), 72 * 80_000),
    0: ((11025, 12000, 8000), 72 * 80_000),
}
_SMALLEST_MPEG_FRAME = 24


@dataclass(frozen=True)
class Mend:
    """Read `prefix` and then the file from `start` on, with these arguments to `SoundFile`."""

    prefix: bytes
    start: int
    raw: dict[str, Any] = field(default_factory=dict)


class Spliced(io.RawIOBase):
    def __init__(self, mend: Mend, stream: BinaryIO) -> None:
        self.prefix, self.stream, self.place = mend.prefix, stream, 0
        self.shift = mend.start - len(mend.prefix)
        self.size = stream.seek(0, os.SEEK_END) - self.shift

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.place = max(0, offset + (0, self.place, self.size)[whence])
        return self.place

    def readinto(self, buffer: Any) -> int:
        data = self.prefix[self.place : self.place + len(buffer)]
        self.stream.seek(self.place + len(data) + self.shift if len(data) < len(buffer) else 0)
        data += self.stream.read(len(buffer) - len(data))
        buffer[: len(data)] = data
        self.place += len(data)
        return len(data)


def _understated_wav(stream: BinaryIO, file: soundfile.SoundFile) -> Mend | None:
    """A recorder that stops abruptly leaves sound, and no further chunk, after the stated end."""
    size, place = stream.seek(0, os.SEEK_END), 12
    stream.seek(0)
    if stream.read(4) != b"RIFF" or file.subtype not in _PLAIN:
        return None
    while place + 8 <= size:
        stream.seek(place)
        name, length = struct.unpack("<4sI", stream.read(8))
        start, place = place + 8, place + 8 + length + length % 2
        if name == b"data":
            break
    else:
        return None
    for end in place, start + length:  # not every writer pads
        stream.seek(min(end, size))
        following = stream.read(8)
        if len(following) < 8 or following.startswith((b"ID3", b"TAG", b"APETAGEX")):
            return None
        name, stated = struct.unpack("<4sI", following)
        if all(32 <= byte < 127 for byte in name) and end + 8 + stated <= size + 1:
            return None
    layout = {"samplerate": file.samplerate, "channels": file.channels, "subtype": file.subtype}
    return Mend(b"", start, layout | {"format": "RAW", "endian": "LITTLE"})


def _untagged_mp3(stream: BinaryIO) -> Mend | None:
    """Without a Xing frame, the first bitrate sets the length. The added one overstates it."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    tag, start = stream.read(10), 0
    if tag.startswith(b"ID3"):
        start = 10 + sum(byte << 7 * (3 - at) for at, byte in enumerate(tag[6:]))
    stream.seek(start)
    padded = stream.read(1 << 16)
    head = padded.lstrip(b"\0")
    start += len(padded) - len(head)
    if len(head) < 48 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return None
    version, rate_index, mono = head[1] >> 3 & 3, head[2] >> 2 & 3, head[3] >> 6 == 3
    if b"Xing" in head[:48] or b"Info" in head[:48] or version not in _MPEG or rate_index == 3:
        return None
    side = ((32, 17) if version == 3 else (17, 9))[mono]
    frame = bytes([0xFF, head[1] | 1, 0x90 | rate_index << 2, head[3], *[0] * side])
    frame += b"Xing" + struct.pack(">II", 1, min(size // _SMALLEST_MPEG_FRAME, 2**30))
    rates, scaled_bytes = _MPEG[version]
    return Mend(frame.ljust(scaled_bytes // rates[rate_index], b"\0"), start)


def mend(stream: BinaryIO, file: soundfile.SoundFile) -> Mend | None:
    return _untagged_mp3(stream) if file.format == "MP3" else _understated_wav(stream, file)


def ogg_is_whole(stream: BinaryIO) -> bool:
    """Whether its last page is complete, and marked as the last."""
    stream.seek(max(0, stream.seek(0, os.SEEK_END) - (1 << 17)))
    tail = stream.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return False
    return len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
