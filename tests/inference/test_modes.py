"""Chains in several modes, and the score on hidden cells."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from audiobayes import AudioBayesError, held_out
from audiobayes.inference import groups, modes
from audiobayes.inference.diagnostics import diagnose_chains

RNG = np.random.default_rng(0)


def test_chains_are_grouped_by_mode_and_the_modes_weighted_by_what_they_predict():
    cells = RNG.normal(np.where(np.arange(2000) < 1400, 0, 8))
    draws = RNG.normal([[0], [8], [0], [30]], 0.05, (4, 200))
    logs = stats.norm.logpdf(cells, draws[..., None])
    found = modes.modes_of(draws.mean(1), draws.var(1), {"x": draws}, logs)
    assert [mode.chains for mode in found] == [[0, 2], [1], [3]]
    assert [mode.weight for mode in found] == pytest.approx([0.7, 0.3, 0], abs=0.01)
    verdict = diagnose_chains({"x": draws}, modes=found)["verdict"]
    assert "3 modes" in verdict
    assert "will not help" in verdict
    drifting = draws + np.linspace(0, 0.5, 200)
    found = modes.modes_of(drifting.mean(1), drifting.var(1), {"x": drifting}, logs)
    assert [mode.weight for mode in found] == [0.5, 0.25, 0.25]
    assert "still drift" in diagnose_chains({"x": drifting}, modes=found)["verdict"]
    assert not modes.modes_of(draws[::2].mean(1), draws[::2].var(1), {"x": draws[::2]}, logs[::2])


def rates(counts, each):
    rate = numpyro.sample("rate", dist.Gamma(0.5, 0.05).expand([len(counts) if each else 1]))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_hidden_cells_expose_a_model_that_only_follows_its_data():
    counts = RNG.poisson(10, 200)
    shared, own = (held_out(rates, counts, share=0.2, method="vb", each=x) for x in (False, True))
    assert 25 < len(shared) == len(own) < 55
    assert shared.mean() == pytest.approx(-stats.poisson(10).entropy(), abs=0.3)
    assert own.mean() < shared.mean() - 0.5
    with pytest.raises(AudioBayesError, match="between 0 and 1"):
        held_out(rates, counts, share=5, each=False)


def test_a_likelihood_that_loo_cannot_use_says_what_to_use():
    wild = {"x": groups.Variable(RNG.normal(0, 200, (2, 50, 3)), ["time"])}
    with pytest.warns(UserWarning, match="held_out"):
        groups.assembled({"posterior": wild, "log_likelihood": wild}, {})
