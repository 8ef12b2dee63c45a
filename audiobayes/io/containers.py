"""M4A, AAC and the sound of a video, through the ffmpeg program or else PyAV."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.io.decoding import BLOCK, Decoder

#: A playlist that poses as audio must not fetch anything.
_LOCAL = "-v", "error", "-protocol_whitelist", "file"


def _subtype(sample_format: str) -> str:
    """Lossy codecs decode to floats, and 24 bits travel as 32."""
    return {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_24"}.get(
        sample_format.rstrip("p"), "LOSSY"
    )


def _by_ffmpeg(path: Path) -> Decoder | None:
    source = f"file:{path.absolute()}"
    asking = ["ffprobe", *_LOCAL, "-select_streams", "a:0", "-show_streams", "-of", "json", source]
    answer = subprocess.run(asking, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    try:
        (stream,) = json.loads(answer.stdout.decode(errors="replace"))["streams"]
        rate, channels, kind = int(stream["sample_rate"]), stream["channels"], stream["sample_fmt"]
    except (KeyError, ValueError):
        return None

    def blocks() -> Iterator[np.ndarray]:
        wanted = "-map", "0:a:0", "-ar", str(rate), "-ac", str(channels), "-f", "f64le", "-"
        command = ["ffmpeg", "-nostdin", *_LOCAL, "-i", source, *wanted]
        with (
            tempfile.TemporaryFile() as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as ffmpeg,
        ):
            while ffmpeg.stdout and (data := ffmpeg.stdout.read(8 * channels * BLOCK)):
                yield (
                    np.frombuffer(data, "<f8", len(data) // (8 * channels) * channels)
                    .reshape(-1, channels)
                    .T
                )
            decoder.damaged |= bool(ffmpeg.wait() or errors.tell())

    decoder = Decoder(rate, channels, _subtype(kind), blocks)
    return decoder if channels else None


def _by_pyav(path: Path) -> Decoder | None:
    import av

    def opened() -> "av.container.InputContainer":
        return av.open(
            f"file:{path.absolute()}",
            options={"protocol_whitelist": "file"},
            metadata_errors="ignore",
        )

    def blocks() -> Iterator[np.ndarray]:
        resampler = av.AudioResampler("dbl", layout, rate)
        with opened() as container:
            try:
                for frame in container.decode(audio=0):
                    for each in resampler.resample(frame):
                        yield each.to_ndarray().reshape(-1, decoder.channels).T
            except (av.FFmpegError, ValueError):
                decoder.damaged = True

    with suppress(av.FFmpegError, IndexError, StopIteration), opened() as container:
        first = next(container.decode(audio=0))
        rate, layout = first.sample_rate, first.layout
        decoder = Decoder(rate, len(layout.channels), _subtype(first.format.name), blocks)
        return decoder
    return None


def container_decoder(path: Path) -> Decoder:
    if shutil.which("ffmpeg") and shutil.which("ffprobe"):
        decoder = _by_ffmpeg(path)
    elif find_spec("av"):
        decoder = _by_pyav(path)
    else:
        raise AudioBayesError(
            f"Cannot read {path} as audio. For M4A, AAC or video, install ffmpeg or audiobayes[av]."
        )
    if decoder is None:
        raise AudioBayesError(
            f"Cannot read {path} as audio: it is damaged, or holds no sound. Export it again."
        )
    return decoder
