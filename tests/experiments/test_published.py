"""The readers of the public test sets, on tiny copies of their layouts."""

import av
import numpy as np
import pytest
import soundfile
from helpers import tone

from audiobayes.experiments.scenes import published
from audiobayes.samples import snr_db

LOW, HIGH = (tone(hertz, harmonics=(1,), rate=48000) for hertz in (220, 1000))


def write(path, *channels):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.transpose(channels), 48000)


def test_voicebank_pairs_the_test_files_at_16_khz(tmp_path):
    write(tmp_path / "noisy_testset_wav/p232_001.wav", LOW + HIGH)
    write(tmp_path / "clean_testset_wav/p232_001.wav", LOW)
    write(tmp_path / "noisy_trainset_28spk_wav/p226_001.wav", HIGH)
    (case,) = published.voicebank(tmp_path)
    assert (case.name, case.rate) == ("p232_001", 16000)
    assert snr_db(HIGH[::3], case.mix - case.truth) > 30


def test_musdb_is_read_as_folders_and_as_stem_files(tmp_path):
    write(tmp_path / "test/A - b/mixture.wav", LOW + HIGH, LOW)
    write(tmp_path / "test/A - b/drums.wav", HIGH, 0 * HIGH)
    write(tmp_path / "train/C/mixture.wav", LOW, LOW)
    with av.open(tmp_path / "test/D - e.stem.mp4", "w") as file:
        streams = [file.add_stream("aac", 48000) for _ in range(2)]
        for stream, sound in zip(streams, ([LOW + HIGH, LOW], [HIGH, 0 * HIGH]), strict=True):
            frame = av.AudioFrame.from_ndarray(np.float32(sound), "fltp", "stereo")
            frame.sample_rate, frame.pts = 48000, 0
            file.mux([*stream.encode(frame), *stream.encode()])
    cases = [*published.musdb(tmp_path)]
    assert [case.name for case in cases] == ["A - b", "D - e"]
    assert all(snr_db(np.array([LOW, LOW]), case.truth[:, :48000]) > 15 for case in cases)


def test_maps_gives_the_real_pianos_notes_and_frames(tmp_path):
    write(path := tmp_path / "ENSTDkCl/MUS/MAPS_MUS-chpn_op35_1_ENSTDkCl.wav", LOW, LOW)
    path.with_suffix(".txt").write_text("OnsetTime\tOffsetTime\tMidiPitch\n0.1\t0.5\t57\n\n")
    write(tmp_path / "AkPnBcht/MUS/MAPS_MUS-alb_se3_AkPnBcht.wav", LOW, LOW)
    ((piece, notes),) = published.maps(tmp_path)
    assert notes.tolist() == [[0.1, 0.5, 57]]
    assert [piece.pitches[at].round().tolist() for at in (5, 30, 60)] == [[], [220], []]
    with pytest.raises(SystemExit, match="noisy_testset_wav"):
        next(published.voicebank(tmp_path))
