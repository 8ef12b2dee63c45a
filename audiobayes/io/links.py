"""Find the files that were joined into one: chained Ogg, and MP3 or FLAC files end to end.

Each link has its own header, padding and format, so it is decoded alone.
"""

import io
import os
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

_ID3 = rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}"
#: An MP3 frame that holds a Xing header in place of sound.
_XING = rb"\xff[\xe2-\xfb]..(?:..)?\0{9,32}(?:Xing|Info)"
_FLAC = rb"fLaC[\0\x80]\0\0\x22"
_OGG_FIRST_PAGE = rb"OggS\0\x02"
_BLOCK, _LONGEST_MARK = 1 << 20, 64


class Slice(io.RawIOBase):
    """Some bytes of a file, with no name from which a library could guess their format."""

    def __init__(self, path: Path, start: int = 0, stop: int | None = None) -> None:
        self.file, self.start = path.open("rb"), start
        self.size = (path.stat().st_size if stop is None else stop) - start
        self.file.seek(start)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = (0, self.file.tell() - self.start, self.size)[whence]
        return self.file.seek(self.start + min(max(base + offset, 0), 2**40)) - self.start

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(max(0, min(len(buffer), self.size - self.tell())))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if hasattr(self, "file"):
            self.file.close()
        super().close()


def _read(stream: BinaryIO, place: int, count: int) -> bytes:
    stream.seek(place)
    return stream.read(count)


def after_tags(stream: BinaryIO, place: int = 0) -> int:
    """Where the sound starts, behind any number of ID3 tags and their padding."""
    while re.match(_ID3, tag := _read(stream, place, 10), re.DOTALL):
        place += 10 + sum(byte << 7 * (3 - at) for at, byte in enumerate(tag[6:]))
        place += 10 * bool(tag[5] & 0x10)  # its footer
        ahead = _read(stream, place, _BLOCK)
        place += len(ahead) - len(ahead.lstrip(b"\0"))
    return place


def _before_tags(stream: BinaryIO, stop: int) -> int:
    """Where the sound stops, before an APE tag and an ID3 one of version 1."""
    if stop > 128 and _read(stream, stop - 128, 3) == b"TAG":
        stop -= 128
    if stop > 32 and (footer := _read(stream, stop - 32, 32)).startswith(b"APETAGEX"):
        stop -= int.from_bytes(footer[12:16], "little") + 32 * (footer[23] >> 7)  # and its header
    return stop


def _places(stream: BinaryIO, pattern: bytes) -> Iterator[int]:
    for start in range(0, stream.seek(0, os.SEEK_END), _BLOCK):
        found = re.finditer(pattern, _read(stream, start, _BLOCK + _LONGEST_MARK), re.DOTALL)
        yield from [start + each.start() for each in found if each.start() < _BLOCK]


def _page_length(page: bytes) -> int:
    return 27 + page[26] + sum(page[27 : 27 + page[26]]) if len(page) > 26 else 27


def ogg_is_whole(stream: BinaryIO, stop: int) -> bool:
    """Whether the last page before `stop` is complete, and marked as the last."""
    tail = _read(stream, max(0, stop - _BLOCK), min(stop, _BLOCK))
    page = tail[tail.rfind(b"OggS\0") :]
    return len(page) >= _page_length(page) and bool(page[5] & 4)


def links(stream: BinaryIO) -> list[tuple[int, int]]:
    """The (start, stop) of each, in bytes, without the tags around it."""
    size, first = stream.seek(0, os.SEEK_END), after_tags(stream)
    magic, marks = _read(stream, first, 4), list[int]()
    if magic == b"OggS":
        # The streams of one link, such as a picture and its sound, begin side by side.
        marks = list(_places(stream, _OGG_FIRST_PAGE))
        follow = {each + _page_length(_read(stream, each, 282)) for each in marks}
        marks = [each for each in marks if each not in follow]
    elif magic == b"fLaC" or magic.startswith(b"\xff"):
        own = _FLAC if magic == b"fLaC" else _XING
        marks = sorted([*_places(stream, own), *_places(stream, _ID3)])
    stops = [0]
    for mark in marks:
        stops += [mark] * (mark > after_tags(stream, stops[-1]))
    found = ((after_tags(stream, a), _before_tags(stream, b)) for a, b in pairwise([*stops, size]))
    return [(start, stop) for start, stop in found if start < stop] or [(0, size)]
