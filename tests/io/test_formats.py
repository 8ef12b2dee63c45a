"""Files as people have them: any format, a wrong header, or cut short."""

import shutil
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from audiobayes import AudioBayesError
from audiobayes.cli import run_command
from audiobayes.io import containers
from audiobayes.io.recording import from_array, from_file
from audiobayes.samples import RATE, snr_db


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    recording = from_file(Path(name))
    return next(recording.read([(0, recording.samples)]))[0], recording.warnings


def encode(name, codec, audio, video=False, **options):
    with av.open(name, "w", options=options) as container:
        if video:
            pictures = container.add_stream("mpeg4", rate=1)
            pictures.width = pictures.height = 16
        stream = container.add_stream(codec, rate=RATE, layout="mono")
        stream.format = "s16p" if codec == "alac" else "fltp"
        frame = av.AudioFrame.from_ndarray(np.int16(audio * 2**15)[None], "s16", "mono")
        frame.sample_rate = RATE
        if video:
            container.mux([*pictures.encode(av.VideoFrame(16, 16, "yuv420p")), *pictures.encode()])
        container.mux([*stream.encode(frame), *stream.encode()])


NATIVE = [("WAV", depth) for depth in ("PCM_U8", "PCM_24", "FLOAT")] + [
    ("RF64", "PCM_16"),
    ("FLAC", "PCM_16"),
    ("AIFF", "PCM_16"),
    ("OGG", "VORBIS"),
    ("OGG", "OPUS"),
    ("MP3", "MPEG_LAYER_III"),
]


@pytest.mark.parametrize(("kind", "subtype"), NATIVE)
def test_a_file_is_read_whole_and_one_cut_short_gives_its_start_with_a_warning(
    voice, kind, subtype
):
    soundfile.write("sound", voice, RATE, subtype, format=kind)
    whole, warnings = read("sound")
    assert snr_db(voice, whole) > 10
    assert not warnings
    data = Path("sound").read_bytes()
    Path("sound").write_bytes(data[: len(data) * 3 // 4])
    start, (warning,) = read("sound")
    assert "cut short" in warning
    assert 0.4 < len(start) / len(voice) < 0.9
    np.testing.assert_allclose(start[:-2000], whole[: len(start) - 2000], atol=1e-4)


@pytest.mark.parametrize("stated", [0, 1000, 0xFFFFFFFF])
def test_a_wav_with_a_wrong_length_is_read_whole(voice, stated):
    soundfile.write("a.wav", voice, RATE)
    whole, data = read("a.wav")[0], Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(data[:40] + struct.pack("<I", stated) + data[44:])
    np.testing.assert_array_equal(read("a.wav")[0], whole)
    Path("a.wav").write_bytes(data + b"LIST\4\0\0\0INFO")
    np.testing.assert_array_equal(read("a.wav")[0], whole)


def test_a_flac_with_no_length_is_read_whole_and_an_absurd_one_is_refused(voice):
    soundfile.write("a.flac", voice, RATE)
    whole, data = read("a.flac")[0], Path("a.flac").read_bytes()
    Path("a.flac").write_bytes(data[:22] + bytes(4) + data[26:])
    np.testing.assert_array_equal(read("a.flac")[0], whole)
    Path("a.flac").write_bytes(data[:21] + b"\xff" * 5 + data[26:])
    with pytest.raises(AudioBayesError, match="hours"):
        read("a.flac")


def test_a_variable_bitrate_mp3_with_no_xing_frame_is_read_whole(voice):
    loud_start = np.r_[np.random.default_rng(0).uniform(-0.5, 0.5, RATE // 2), voice, 0 * voice]
    soundfile.write("a.mp3", loud_start, RATE, bitrate_mode="VARIABLE", compression_level=0.2)
    data = Path("a.mp3").read_bytes()
    Path("a.mp3").write_bytes(data[data.index(data[:2], data.index(b"LAME") + 36) :])
    assert len(soundfile.read("a.mp3")[0]) < 0.9 * len(loud_start)
    found, warnings = read("a.mp3")
    assert 0 <= len(found) - len(loud_start) < 3000
    assert not warnings


@pytest.mark.parametrize("program", ["ffmpeg", "PyAV"])
@pytest.mark.parametrize(
    ("name", "codec"), [("a.m4a", "alac"), ("a.m4a", "aac"), ("a.aac", "aac"), ("a.mp4", "aac")]
)
def test_containers_are_read_by_either_program(voice, monkeypatch, program, name, codec):
    if program == "PyAV":
        monkeypatch.setenv("PATH", "")
    elif not shutil.which("ffmpeg"):
        pytest.skip("no ffmpeg on the path")
    encode(name, codec, voice, video=name.endswith("mp4"))
    found, warnings = read(name)
    assert max(snr_db(voice[:-1024], found[lag:][: len(voice) - 1024]) for lag in (0, 1024)) > 15
    assert (from_file(Path(name)).subtype, warnings) == (
        "PCM_16" if codec == "alac" else "LOSSY",
        (),
    )


def test_with_neither_program_one_line_says_what_to_install(voice, monkeypatch):
    encode("a.m4a", "aac", voice)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(containers, "find_spec", lambda name: None)
    with pytest.raises(AudioBayesError, match=r"install ffmpeg or audiobayes\[av\]"):
        read("a.m4a")


@pytest.mark.parametrize(("subtype", "written"), [("PCM_16", "PCM_16"), ("FLOAT", "PCM_24")])
def test_outputs_can_be_flac(noisy, subtype, written):
    soundfile.write("in.wav", noisy, RATE, subtype)
    assert run_command(["denoise", "in.wav", "-o", "out", "--format", "flac"]) == 0
    assert soundfile.info("out/clean.flac").subtype == written
    assert not list(Path("out").glob("*.wav"))
    total = sum(soundfile.read(f"out/{stem}.flac")[0] for stem in ("clean", "noise"))
    np.testing.assert_allclose(total, read("in.wav")[0], rtol=0, atol=2.0**-23)


@pytest.mark.parametrize("samples", [40, 10**9])
def test_samples_by_channels_is_refused_before_any_copy(samples):
    with pytest.raises(AudioBayesError, match="transpose"):
        from_array(np.broadcast_to(0.0, (samples, 2)), RATE)
