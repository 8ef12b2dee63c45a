"""The default model of `denoise`: voices, music and noise under the network's prior."""

from importlib import resources

import numpy as np
import pytest
from helpers import compilations, methods_of, tone, without_hum
from scipy import signal

from audiobayes import denoise, model_files, samples
from audiobayes.dsp.runs import likeliest_path
from audiobayes.experiments.scenes.cases import strummed
from audiobayes.experiments.scenes.echoes import in_room
from audiobayes.models import speech, speech_network
from audiobayes.models.networks import bundled
from audiobayes.samples import RATE, at_snr, snr_db

SITES = "v", "music", "r", "background"


@pytest.fixture(scope="module")
def result(noisy):
    return denoise(noisy, RATE)


def sources(result):
    return [each["source"] for each in result.summary["findings"]["sources"]]


def test_the_weights_are_whole_small_and_credited():
    shapes = {name: each.shape for name, each in bundled("speech").items()}
    assert shapes == speech_network.SHAPES
    folder = resources.files("audiobayes.models") / "weights"
    assert len((folder / "speech.npz").read_bytes()) < 2_000_000
    assert "LibriSpeech" in (folder / "CREDITS.md").read_text(encoding="utf-8")


def test_speech_is_heard_and_cleaned_and_the_summary_says_by_how_much(result, voice, noisy):
    assert sources(result) == ["speech"]
    assert methods_of(result) == dict.fromkeys(SITES, "VB")
    assert snr_db(voice, result.clean) > 3 + 7
    np.testing.assert_allclose(result.clean + result.noise, noisy, atol=1e-15)
    found = result.summary["findings"]
    assert found["level_drop_db"] == pytest.approx(
        20 * np.log10(noisy.std() / result.clean.std()), abs=0.2
    )
    assert found["removed_db"] > 8
    assert not result.summary["warnings"]
    assert result.variance.shape == (len(result.times), len(result.frequencies))
    assert 0.4 < result.variance.mean() / np.mean((result.clean - voice) ** 2) < 2


def test_crackle_goes_where_the_untrained_model_leaves_it(voice):
    mix = voice + at_snr(samples.load("vinyl"), voice, 3)
    trained, untrained = (denoise(mix, RATE, preset=p).clean for p in ("default", "untrained"))
    assert snr_db(voice, trained) > snr_db(voice, untrained) + 2


@pytest.mark.parametrize("name", ["guitar", "drums"])
@pytest.mark.parametrize(("snr", "least"), [(10, 13), (60, 25)])
def test_music_is_kept_and_its_noise_is_removed(name, snr, least, hiss):
    music = without_hum(samples.load(name)[: len(hiss)])
    found = denoise(music + at_snr(hiss, music, snr), RATE)
    assert sources(found) == ["music"]
    assert snr_db(music, found.clean) > least


def test_a_turntables_rumble_goes_and_the_bass_stays(hiss):
    music = strummed(4) + 0.1 * tone(55, 4)
    rumble = signal.sosfilt(signal.butter(3, 20, fs=RATE, output="sos"), hiss)
    assert snr_db(music, denoise(music + at_snr(rumble, music, 5), RATE).clean) > 5 + 8


def test_under_a_voice_the_music_stays_and_the_noise_goes_unless_only_speech_is_asked_for(
    voice, hiss
):
    both = voice + at_snr(strummed(4), voice, 6)
    mix = both + at_snr(hiss, both, 12)
    assert snr_db(both, denoise(mix, RATE).clean) > 12 + 2.5
    assert snr_db(voice, denoise(mix, RATE, source="speech").clean) > snr_db(voice, mix) + 3


def test_a_programme_is_cleaned_throughout_and_the_summary_says_where_the_music_is(voice):
    music = strummed(5) * voice.std() / strummed(5).std()
    truth = np.r_[music, voice, voice, voice, music]
    mix = truth + at_snr(np.random.default_rng(0).normal(size=len(truth)), truth, 15)
    found = denoise(mix, RATE)
    assert sources(found) == ["music", "speech", "music"]
    spoken = found.summary["findings"]["sources"][1]
    assert (spoken["start"], spoken["end"]) == pytest.approx((5, 17), abs=1)
    assert len(found.times) == -(-len(mix) // 256) + 1
    for second in range(22):
        part = slice(second * RATE, (second + 1) * RATE)
        assert snr_db(truth[part], found.clean[part]) > snr_db(truth[part], mix[part])


def test_a_brief_doubt_does_not_flip_the_choice():
    evidence = np.repeat([1, -1, 1, -1], [10, 3, 10, 6])
    assert likeliest_path(evidence, switch=4).tolist() == [True] * 23 + [False] * 6


def test_removing_nothing_is_a_warning(voice):
    found = denoise(
        voice + at_snr(voice[::-1] + np.roll(voice, 9000), voice, 3) + tone(300, 4) / 9,
        RATE,
        source="music",
    )
    assert found.summary["findings"]["removed_db"] < 1
    assert "Hardly any noise was removed" in found.summary["warnings"][0]


@pytest.mark.parametrize("scale", [1e-150, -3.0, 1e100])
def test_scaling_the_input_only_scales_the_output(result, noisy, scale):
    assert snr_db(result.clean, denoise(scale * noisy, RATE).clean / scale) > 80


def test_the_same_call_gives_the_same_audio_and_channels_share_their_gain(result, noisy):
    with compilations() as seen:
        np.testing.assert_array_equal(denoise(noisy, RATE).clean, result.clean)
        both = denoise(np.stack([noisy, -noisy / 2]), RATE).clean
    assert not seen
    assert snr_db(np.stack([result.clean, -result.clean / 2]), both) > 60


def test_a_loud_track_does_not_decide_for_a_quiet_one(voice, hiss):
    quiet = np.roll(voice, 2 * RATE + 999) / 10
    clean = denoise(np.array([voice + hiss, quiet + hiss[::-1] / 100]), RATE).clean
    assert snr_db(quiet, clean[1]) > 15


def test_a_high_voice_and_one_in_a_hall_are_kept(voice, hiss):
    high = np.resize(signal.resample_poly(voice, 2, 3), len(voice))
    for truth in high, in_room(voice, 1.8).mix[0]:
        mix = truth + at_snr(hiss, truth, 10)
        assert snr_db(truth, denoise(mix, RATE, source="speech").clean) > 10 + 1


def test_keeping_next_to_nothing_is_a_warning(hiss):
    assert "Next to nothing" in " ".join(denoise(hiss, RATE, source="speech").summary["warnings"])


def test_digital_silence_stays_silent(voice, noisy):
    clean = denoise(np.r_[np.zeros(RATE), noisy[: 3 * RATE]], RATE).clean
    assert not clean[:RATE].any()
    assert snr_db(voice[: 3 * RATE], clean[RATE:]) > 3 + 6


def test_hum_a_noise_sample_and_a_limit_work_with_it(result, voice, hiss, noisy):
    hummed = denoise(noisy + at_snr(samples.mains_hum(len(voice), RATE), voice, 0), RATE)
    assert snr_db(voice, hummed.clean) > snr_db(voice, result.clean) - 0.5
    limited = denoise(noisy, RATE, max_reduction=6)
    np.testing.assert_allclose(limited.noise, (1 - 10**-0.3) * result.noise, atol=1e-12)
    assert 3 < limited.summary["findings"]["removed_db"] < 6
    told = denoise(noisy, RATE, noise_clip=hiss[::-1])
    assert snr_db(voice, told.clean) > snr_db(voice, result.clean) - 0.1
    assert denoise(noisy, RATE, noise_clip=30 * hiss).clean.std() < 0.2 * voice.std()


@pytest.mark.parametrize("rate", [8000, 44100])
def test_at_other_rates_the_whole_band_is_cleaned_and_kept(voice, rate):
    truth = signal.resample_poly(voice, rate, RATE)
    if rate > RATE:  # its consonants again, 9 kHz higher
        high = signal.sosfilt(signal.butter(6, 3500, "high", fs=rate, output="sos"), truth)
        truth = (
            truth
            + (signal.hilbert(high) * np.exp(18j * np.pi * 1000 * np.arange(len(high)) / rate)).real
        )
    mix = truth + at_snr(np.random.default_rng(0).normal(size=len(truth)), truth, 12)
    found = denoise(mix, rate)
    assert sources(found) == ["speech"]
    top = signal.butter(8, 0.27 * rate, "high", fs=rate, output="sos")
    truth, mix, clean = (signal.sosfilt(top, each) for each in (truth, mix, found.clean))
    assert snr_db(truth, clean) > max(snr_db(truth, mix) + 3, 2)


def test_hiss_above_the_music_goes():
    music = signal.resample_poly(strummed(4), 3, 1)
    hiss = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=len(music)))
    mix, top = (
        music + at_snr(hiss, music, 30),
        signal.butter(8, 14000, "high", fs=48000, output="sos"),
    )
    before, after = (signal.sosfilt(top, x).std() for x in (mix, denoise(mix, 48000).clean))
    assert after < before / 2


def test_the_end_of_a_long_recording_is_as_good_as_its_start(voice, noisy):
    clean = denoise(np.tile(noisy, 10), RATE).clean
    assert np.ptp([snr_db(voice, part) for part in clean.reshape(10, -1)]) < 0.5


@pytest.mark.slow
def test_it_is_printed_edited_and_sampled_like_the_others(result, voice, noisy, tmp_path):
    printed = model_files.source_of([speech.speech_in_noise], "")
    (tmp_path / "mine.py").write_text(printed.replace("FLOOR = 0.03", "FLOOR = 0.515"))
    edited = denoise(noisy, RATE, model=tmp_path / "mine.py")
    assert methods_of(edited) == methods_of(result)
    assert snr_db(result.noise / 2, edited.noise) > 20
    sampled = denoise(noisy, RATE, method="gibbs", iterations=60)
    assert methods_of(sampled) == dict.fromkeys(SITES, "Gibbs")
    assert snr_db(voice, sampled.clean) == pytest.approx(snr_db(voice, result.clean), abs=0.3)
