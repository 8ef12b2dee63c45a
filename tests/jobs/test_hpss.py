"""`hpss` on sounds whose parts are known."""

import numpy as np
import pytest
from helpers import methods_of, tone
from scipy import signal

from audiobayes import AudioBayesError, hpss, samples
from audiobayes.jobs.hpss import ringing, tuning
from audiobayes.samples import RATE, snr_db

LENGTH = 5 * RATE
GUITAR = samples.load("guitar")[:LENGTH]
DRUMS = samples.at_snr(samples.load("drums"), GUITAR, 0)


@pytest.mark.parametrize("hertz", [110, 440, 3000])
def test_a_tone_parts_from_clicks(hertz):
    held = tone(hertz, 5, harmonics=(1,))
    clicks = samples.at_snr(np.arange(LENGTH) % 7000 == 3000, held, 0)
    result = hpss(held + clicks, RATE)
    assert snr_db(held, result.harmonic) > 18
    assert snr_db(clicks, result.percussive) > 18
    assert snr_db(clicks, hpss(clicks, RATE).percussive) > 12


def test_a_guitar_parts_from_drums_whatever_the_seed_and_either_alone_stays_whole():
    result = hpss(GUITAR + DRUMS, RATE)
    assert snr_db(GUITAR, result.harmonic) > 9
    assert result.summary["findings"]["percussive_share"] == pytest.approx(0.5, abs=0.1)
    np.testing.assert_array_equal(hpss(GUITAR + DRUMS, RATE, seed=1).harmonic, result.harmonic)
    assert snr_db(GUITAR, hpss(GUITAR, RATE).harmonic) > 11
    assert snr_db(DRUMS, hpss(DRUMS, RATE).percussive) > 11


def test_the_untrained_preset_parts_them_too():
    assert snr_db(GUITAR, hpss(GUITAR + DRUMS, RATE, preset="untrained").harmonic) > 9


def test_consonants_go_with_the_notes_or_else_into_the_residual():
    voice = np.resize(samples.load("speech"), LENGTH)
    drums = samples.at_snr(DRUMS, voice, 5)
    usual, apart = hpss(voice + drums, RATE), hpss(voice + drums, RATE, residual=True, draws=1)
    np.testing.assert_allclose(apart.harmonic + apart.residual, usual.harmonic, atol=1e-6)
    assert usual.residual is None
    treble = signal.butter(4, 4000, "high", fs=RATE, output="sos")
    hisses, kept, rest = signal.sosfilt(treble, [voice, usual.harmonic, apart.residual])
    assert min(kept @ hisses, rest @ hisses) > 0.5 * hisses @ hisses
    assert apart.residual.std() < 0.6 * apart.harmonic.std()


def test_the_stereo_image_helps():
    notes, drums = np.outer([1, 0.3], GUITAR), np.outer([0.3, 1], DRUMS)
    each = [hpss(channel, RATE).harmonic for channel in notes + drums]
    assert snr_db(notes, hpss(notes + drums, RATE).harmonic) > snr_db(notes, np.array(each)) + 0.7


@pytest.mark.parametrize("preset", ["default", "untrained"])
def test_a_song_of_several_chunks_has_no_seam(monkeypatch, preset):
    guitar, drums = (np.resize(samples.load(name), 16 * RATE) for name in ("guitar", "drums"))
    drums = samples.at_snr(drums, guitar, 0)
    monkeypatch.setattr(tuning, "CHUNK_SEGMENTS", (2,))
    begin, carried = ringing.settled, []

    def start(args, levels, ring):
        carried.append(ring is not None)
        return begin(args, levels, ring)

    monkeypatch.setattr(ringing, "settled", start)
    error = hpss(guitar + drums, RATE, preset=preset).harmonic - guitar
    assert carried[:3] == [False, *[preset == "untrained"] * 2]
    assert (error.reshape(16, -1).std(1) < 0.55 * guitar.std()).all()
    assert np.abs(np.diff(error)).max() < np.abs(np.diff(drums)).max()


@pytest.mark.parametrize(
    ("options", "plan"),
    [
        ({"preset": "paper", "iterations": 50}, {"A_r": "MH", "S_h": "Gibbs", "gamma_r": "MH"}),
        ({"preset": "paper", "prior": "laplace", "method": "vb", "iterations": 40}, {"A_r": "SVI"}),
        ({"preset": "untrained", "method": "gibbs", "iterations": 20}, {"hits": "HMC"}),
        ({"method": "gibbs", "iterations": 20}, {"drums": "MH"}),
    ],
)
@pytest.mark.slow
def test_the_other_presets_and_methods_part_a_melody_from_drums(options, plan):
    melody = np.concatenate([tone(hertz) for hertz in (220, 330, 262, 392, 294)])
    result = hpss(melody + samples.at_snr(DRUMS, melody, 0), RATE, **options)
    assert snr_db(melody, result.harmonic) > 8  # half the mix gets 3
    splits = result.summary["findings"].get("splits", [])
    assert len(set(splits)) > 2 if "S_h" in plan else not splits
    assert not splits or len(result.summary["diagnostics"]["modes"]) > 2
    assert plan.items() <= methods_of(result).items()
    assert ("gamma_r" in methods_of(result)) == ("gamma_r" in plan)


def test_the_prior_belongs_to_the_paper_and_the_residual_to_the_default():
    with pytest.raises(AudioBayesError, match="preset paper"):
        hpss(GUITAR, RATE, prior="laplace")
    with pytest.raises(AudioBayesError, match="no residual"):
        hpss(GUITAR, RATE, preset="paper", residual=True)
