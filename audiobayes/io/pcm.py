"""Samples in a stream of bytes that may never end: WAV whose lengths mean nothing, or bare PCM."""

import struct
from collections.abc import Iterator
from io import BufferedReader
from typing import NamedTuple

import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.io import riff

#: A header is given up after so many bytes. Writers of endless streams claim at least so many.
_MOST_HEADER, _ENDLESS = 2**24, 0x7FFF_0000
_HOW = "Pipe in WAV, or 16-bit PCM with --rate and --channels."


class Layout(NamedTuple):
    rate: int
    channels: int
    #: One of `riff.BITS`.
    subtype: str = "PCM_16"
    #: The bytes of sound, if the header can be believed.
    size: float = np.inf


def _taken(stream: BufferedReader, count: int) -> bytes:
    if count > _MOST_HEADER or len(content := stream.read(count)) < count:
        raise AudioBayesError(f"The pipe has no whole WAV header. {_HOW}")
    return content


def read_header(stream: BufferedReader) -> Layout:
    """Up to the first sample. It never seeks."""
    head, form = _taken(stream, 12), b""
    if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        raise AudioBayesError(
            f"The pipe holds no WAV, and other formats cannot be read live. {_HOW}"
        )
    while (chunk := struct.unpack("<4sI", _taken(stream, 8)))[0] != b"data":
        content = _taken(stream, chunk[1] + chunk[1] % 2)
        form = content if chunk[0] == b"fmt " else form
    code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", form.ljust(16, b"\0"))
    code = int.from_bytes(form[24:26], "little") if code == 0xFFFE else code
    kinds = {(1 if name.startswith("PCM") else 3, n): name for name, n in riff.BITS.items()}
    if (code, bits) not in kinds:
        raise AudioBayesError(f"The pipe's WAV is compressed or damaged. {_HOW}")
    return Layout(
        rate, channels, kinds[code, bits], chunk[1] if 0 < chunk[1] < _ENDLESS else np.inf
    )


def decoded(content: bytes, layout: Layout) -> np.ndarray:
    """(channels, samples)."""
    width = riff.BITS[layout.subtype] // 8
    if layout.subtype.startswith("PCM"):
        top = np.frombuffer(content, np.uint8).reshape(-1, width) ^ np.uint8(0x80 * (width == 1))
        samples = np.pad(top, ((0, 0), (4 - width, 0))).view("<i4") / 2.0**31
    else:
        samples = np.frombuffer(content, f"<f{width}").astype(float)
    return samples.reshape(-1, layout.channels).T


def blocks(stream: BufferedReader, layout: Layout, most: int) -> Iterator[np.ndarray]:
    """Whatever has arrived, up to so many samples at a time."""
    frame, left, held = layout.channels * riff.BITS[layout.subtype] // 8, layout.size, b""
    while left and (content := stream.read1(int(min(most * frame, left)))):
        left, held = left - len(content), held + content
        whole = len(held) // frame * frame
        yield decoded(held[:whole], layout)
        held = held[whole:]


def endless_header(layout: Layout) -> bytes:
    """With the greatest lengths, which players take to mean "until the end"."""
    header = riff.header(layout.rate, layout.channels, 0, layout.subtype, 0, [])
    return header[:4] + b"\xff" * 4 + header[8:-4] + b"\xff" * 4
