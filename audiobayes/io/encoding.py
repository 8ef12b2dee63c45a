"""Turn a finished WAV file into FLAC, MP3, Opus or M4A, or into the sound of a video."""

import heapq
import io
import os
import shutil
from base64 import b64encode
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import soundfile

from audiobayes.errors import AudioBayesError
from audiobayes.io import containers
from audiobayes.io.decoding import BLOCK
from audiobayes.io.tags import Tags


class Codec(NamedTuple):
    container: str
    encoder: str
    #: For each channel: enough that the coding is not heard.
    bit_rate: int
    most_channels: int
    holds_video: bool = False


CODECS = {
    ".mp3": Codec("mp3", "libmp3lame", 128_000, 2),
    ".opus": Codec("ogg", "libopus", 96_000, 8),
    ".m4a": Codec("mp4", "aac", 128_000, 8),
    ".mp4": Codec("mp4", "aac", 128_000, 8, True),
    ".m4v": Codec("mp4", "aac", 128_000, 8, True),
    ".mov": Codec("mov", "aac", 128_000, 8, True),
    ".mkv": Codec("matroska", "aac", 128_000, 8, True),
    ".webm": Codec("webm", "libopus", 96_000, 8, True),
}
SUFFIXES = (".wav", ".flac", *CODECS)
_FLAC_DEPTHS = {"PCM_U8": "PCM_S8", "PCM_16": "PCM_16", "PCM_24": "PCM_24"}


class Film(NamedTuple):
    """The file whose picture is copied, and the sound track that is replaced."""

    path: Path
    track: int | None


def to_flac(source: Path, target: Path, tags: Tags) -> bool:
    """False, with nothing written, if FLAC cannot hold its depth, its channels or its rate."""
    plain = source.with_suffix(".plain")
    with source.open("rb") as raw, soundfile.SoundFile(raw) as wav, plain.open("w+b") as coded:
        try:
            layout = wav.samplerate, wav.channels, _FLAC_DEPTHS[wav.subtype]
            with soundfile.SoundFile(os.dup(coded.fileno()), "w", *layout, format="FLAC") as flac:
                for block in wav.blocks(BLOCK, dtype="int32"):
                    flac.write(block)
        except (KeyError, soundfile.SoundFileError):
            held = False
        else:
            held = True
            _with_blocks(coded, target, tags.flac_blocks())
    plain.unlink()
    return held


def _with_blocks(flac: Any, target: Path, more: list[tuple[int, bytes]]) -> None:
    """Copy a FLAC file with these blocks in place of all but its first."""
    flac.seek(4)
    blocks, last = [], False
    while not last:
        head = flac.read(4)
        blocks.append((head[0] & 0x7F, flac.read(int.from_bytes(head[1:]))))
        last = bool(head[0] & 0x80)
    blocks[1:] = more
    with target.open("wb") as file:
        file.write(b"fLaC")
        for number, (kind, content) in enumerate(blocks, 1):
            file.write(
                bytes([kind | 0x80 * (number == len(blocks))]) + len(content).to_bytes(3) + content
            )
        shutil.copyfileobj(flac, file)


def _copy_of(stream: Any, output: Any) -> Any:
    copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(stream.metadata)
    if (
        containers.codec_name(stream) == "hevc"
        and stream.codec_context.codec_tag == "hvc1"
        and "matroska" not in output.format.name
    ):
        copy.codec_context.codec_tag = "hvc1"  # Apple's players refuse the default one
    return copy


def _holds(codec: Codec, stream: Any) -> bool:
    try:
        with av.open(io.BytesIO(), "w", format=codec.container) as trial:
            _copy_of(stream, trial)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def film_for(path: Path, track: int | None, suffix: str) -> Film | None:
    """None if the input has no picture, or if the output holds none."""
    if suffix not in CODECS or not CODECS[suffix].holds_video:
        return None
    try:
        with containers.opened(path) as container:
            pictures = containers.pictures(container)
            if unfit := [
                containers.codec_name(each) for each in pictures if not _holds(CODECS[suffix], each)
            ]:
                raise AudioBayesError(
                    f"A {suffix} file cannot hold the {unfit[0]} picture of {path}. "
                    "Write a .mkv file."
                )
    except av.FFmpegError:
        return None
    return Film(path, track) if pictures else None


def _layout(channels: int, mask: int, codec: Codec) -> str | None:
    """None if it cannot hold these speakers. Side and back ones may stand in for each other."""
    if channels > codec.most_channels:
        return None
    usual = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1")[channels - 1]
    names = [name for bit, name in enumerate(containers.SPEAKERS) if mask >> bit & 1]
    known = [channel.name for channel in av.AudioLayout(usual).channels]
    if (
        channels < 3
        or len(names) != channels
        or f"{names}".replace("S", "B") == f"{known}".replace("S", "B")
    ):
        return usual
    return "+".join(names) if codec.encoder == "aac" else None


def _add_sound(output: Any, codec: Codec, wav: soundfile.SoundFile, layout: str) -> Any:
    rates = av.Codec(codec.encoder, "w").audio_rates
    rate = min((each for each in rates or () if each >= wav.samplerate), default=max(rates or [0]))
    stream = output.add_stream(codec.encoder, rate, layout=layout)
    stream.codec_context.bit_rate = min(codec.bit_rate, 4 * rate) * wav.channels
    stream.disposition = av.stream.Disposition.default.value
    return stream


def _sound_packets(stream: Any, wav: soundfile.SoundFile) -> Iterator[Any]:
    for number, block in enumerate(wav.blocks(BLOCK, dtype="float32", always_2d=True)):
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "flt", stream.codec_context.layout)
        frame.sample_rate, frame.time_base = wav.samplerate, Fraction(1, wav.samplerate)
        frame.pts = number * BLOCK
        yield from stream.encode(frame)
    yield from stream.encode()


def _copied_packets(source: Any, copies: dict[int, Any]) -> Iterator[Any]:
    """Moved so that the timeline starts at zero, as the new sound does."""
    start = containers.timeline_start(source)
    for packet in source.demux():
        if packet.size and packet.stream.index in copies:
            shift = round(start / packet.time_base)
            packet.pts, packet.dts = (
                t if t is None else t - shift for t in (packet.pts, packet.dts)
            )
            packet.stream = copies[packet.stream.index]
            yield packet


def _seconds(packet: Any) -> float:
    return float((packet.dts or packet.pts or 0) * packet.time_base)


def encode(source: Path, target: Path, tags: Tags, film: Film | None = None) -> list[str] | None:
    """In the format of the target's suffix. Gives warnings, or None if it cannot be held."""
    if (suffix := target.suffix.lower()) == ".flac":
        return [] if to_flac(source, target, tags) else None
    codec, warnings, copies = CODECS[suffix], [], {}
    with ExitStack() as stack:
        wav = stack.enter_context(soundfile.SoundFile(stack.enter_context(source.open("rb"))))
        if not (layout := _layout(wav.channels, tags.mask, codec)):
            return None
        output: Any = av.open(stack.enter_context(target.open("wb")), "w", format=codec.container)
        stack.enter_context(output).metadata.update(tags.comments())
        others: Any = ()
        if film:
            original = stack.enter_context(containers.opened(film.path))
            replaced = containers.track_of(original, film.track)
            for each in original.streams:
                if each.index == replaced.index:
                    sound = _add_sound(output, codec, wav, layout)
                    sound.metadata.update(
                        {k: v for k, v in each.metadata.items() if k in ("language", "title")}
                    )
                elif each.type in ("video", "audio", "subtitle") and _holds(codec, each):
                    copies[each.index] = copy = _copy_of(each, output)
                    copy.disposition = 0 if each.type == "audio" else each.disposition.value
                elif each.type in ("audio", "subtitle"):
                    warnings.append(
                        f"A {suffix} file cannot hold the input's {each.type} in that codec."
                    )
            others = _copied_packets(original, copies)
        else:
            sound = _add_sound(output, codec, wav, layout)
        if tags.cover and suffix == ".opus":
            sound.metadata["METADATA_BLOCK_PICTURE"] = b64encode(tags.picture_block()).decode()
        elif tags.cover and not film and suffix in (".mp3", ".m4a", ".mp4"):
            image: Any = stack.enter_context(
                av.open(io.BytesIO(tags.cover), "r", f"{tags.cover_type}_pipe")
            )
            cover, packet = _copy_of(image.streams[0], output), av.Packet(tags.cover)
            cover.disposition, packet.stream = av.stream.Disposition.attached_pic.value, cover
            output.mux(packet)
        try:
            for packet in heapq.merge(others, _sound_packets(sound, wav), key=_seconds):
                output.mux(packet)
        except av.FFmpegError as error:
            raise AudioBayesError(
                f"Cannot write a {suffix} file of this input ({error.strerror}). Write a .wav file."
            ) from None
        if (rate := sound.codec_context.sample_rate) < wav.samplerate:
            warnings.append(f"A {suffix} file holds at most {rate} Hz, so it was resampled.")
    return warnings
