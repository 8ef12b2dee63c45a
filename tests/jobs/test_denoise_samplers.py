"""The Gibbs samplers and the paper's models, on real audio."""

import numpy as np
import pytest
from helpers import compilations, methods_of

from audiobayes import denoise, hpss
from audiobayes.jobs.denoise import tuning
from audiobayes.samples import RATE, at_snr, snr_db

SHORT = slice(2 * RATE)


@pytest.mark.slow
def test_gibbs_agrees_with_vb_and_follows_its_seed(voice, noisy, monkeypatch):
    def sample(seed):
        return denoise(noisy[SHORT], RATE, source="music", method="gibbs", iterations=32, seed=seed)

    first, fast = sample(0), denoise(noisy[SHORT], RATE, source="music")
    assert snr_db(voice[SHORT], first.clean) == pytest.approx(
        snr_db(voice[SHORT], fast.clean), abs=0.5
    )
    assert first.variance.mean() == pytest.approx(fast.variance.mean(), rel=0.6)
    assert methods_of(first) == {"v": "Gibbs", "log_spectrum": "MH", "log_level": "MH"}
    assert first.posterior.posterior["noise_db"].shape == (2, 24, 1)
    diagnostics = first.summary["diagnostics"]
    assert min(diagnostics["acceptance"].values()) > 0.3
    assert diagnostics["converged"] is False  # 48 draws cannot make 100 effective ones
    with compilations() as seen:
        np.testing.assert_array_equal(sample(0).clean, first.clean)
        assert 20 < snr_db(first.clean, sample(1).clean) < 60
    assert not seen
    assert first.posterior.posterior["patch_outputs"].shape == (2, 24, 1, 24)
    monkeypatch.setattr(tuning, "OTHER_MODE_DB", 0)
    alone = sample(0)
    assert "only the first was used" in alone.summary["warnings"][0]
    assert 15 < snr_db(first.clean, alone.clean) < 60


@pytest.mark.parametrize(
    ("noise", "learned"), [("white", ["v_couplings"]), ("varying", ["v_couplings", "r_couplings"])]
)
@pytest.mark.slow
def test_the_papers_sampler_denoises_and_learns_its_couplings(voice, noisy, noise, learned):
    found = denoise(noisy[SHORT], RATE, preset="paper", noise=noise, iterations=100)
    least = 5 if noise == "white" else 3  # chains of noise take in some of a fluent voice
    assert snr_db(voice[SHORT], found.clean) > snr_db(voice[SHORT], noisy[SHORT]) + least
    assert methods_of(found) == {"v": "Gibbs", "r": "Gibbs"} | dict.fromkeys(learned, "learned")
    assert len(found.frequencies) == 512
    for name in learned:
        assert np.ptp(found.posterior.posterior[name].values, axis=1).min() > 0


@pytest.mark.parametrize("preset", ["paper", "proper"])
def test_the_papers_vb_denoises(voice, noisy, preset):
    found = denoise(noisy, RATE, preset=preset, method="vb")
    assert snr_db(voice, found.clean) > 3 + 5


def test_the_papers_chains_of_noise_take_in_steady_lines(voice):
    lines = sum(np.sin(np.arange(len(voice)) * turn) for turn in (0.1, 0.23, 0.5, 0.9))
    found = denoise(
        voice + at_snr(lines, voice, 0), RATE, preset="paper", noise="varying", method="vb"
    )
    assert snr_db(voice, found.clean) > 5


@pytest.mark.slow
def test_the_two_source_model_parts_a_chord_from_drum_hits():
    time = np.arange(2 * RATE) / RATE
    chord = sum(np.sin(2 * np.pi * hertz * time) for hertz in (440, 554, 1319))
    hits = np.random.default_rng(0).normal(size=len(time)) * np.exp(-((time + 0.1) % 0.25) / 0.01)
    parts = hpss(chord + at_snr(hits, chord, 0), RATE, preset="gmrf", iterations=100)
    assert snr_db(chord, parts.harmonic) > 10
