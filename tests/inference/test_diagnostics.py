import json

import numpy as np
import pytest

from audiobayes.inference.diagnostics import diagnose_chains, diagnose_fits, to_arviz
from audiobayes.inference.variational import Curves

MIXED = np.random.default_rng(0).normal(size=(4, 500, 3))


def test_the_posterior_keeps_its_names_and_axes():
    np.testing.assert_array_equal(to_arviz({"x": MIXED}).posterior["x"].values, MIXED)


def test_independent_draws_pass():
    found = diagnose_chains({"x": MIXED, "fixed": np.ones((4, 500))})
    assert found["converged"] is True
    assert found["quantities"]["x"]["r_hat"] == pytest.approx(1, abs=0.01)
    assert found["quantities"]["x"]["ess"] == pytest.approx(2000, rel=0.2)
    assert found["quantities"]["fixed"] == {"constant": True}


@pytest.mark.parametrize("jitter", [1, 0])
def test_one_stray_chain_fails(jitter):
    stray = MIXED * jitter
    stray[0, :, 2] += 2
    found = diagnose_chains({"good": MIXED, "bad": stray})
    assert found["converged"] is False
    assert "disagree on bad " in found["verdict"]
    json.dumps(found, allow_nan=False)


def test_one_chain_says_what_it_cannot_tell():
    found = diagnose_chains({"x": MIXED[:1]})
    assert found["converged"] is None
    assert "One chain" in found["verdict"]
    wandering = diagnose_chains({"x": MIXED[:1].cumsum(axis=1)})
    assert wandering["converged"] is False
    assert "effective draws of x" in wandering["verdict"]


@pytest.mark.parametrize(
    ("objective", "outcome", "converged", "words"),
    [
        ([1, 2, 3], [0.1, 0.2, 0.2], True, "settled"),
        ([1, 3, 2], [0.1, 0.2, 0.2], False, "fell"),
        ([1, np.nan, 3], [0.1, 0.2, 0.2], False, "not finite"),
        ([1, 2, 3], [0.1, 0.2, 0.3], False, "still changing"),
        ([1], [0.1], None, "Too few"),
    ],
)
def test_variational_verdicts(objective, outcome, converged, words):
    found = diagnose_fits([Curves(objective, outcome)])
    assert found["converged"] is converged
    assert words in found["verdict"]


def test_an_objective_that_is_all_nan_has_not_converged_even_if_it_may_dip():
    found = diagnose_fits([Curves([np.nan] * 4, [0.2] * 4)], noisy=True)
    assert found["converged"] is False
    assert json.loads(json.dumps(found, allow_nan=False))["objective"] == [[None] * 4]


def test_divergences_overrule_chains_that_have_mixed():
    found = diagnose_chains({"x": MIXED}, divergences=3)
    assert (found["converged"], found["divergences"]) == (False, 3)
    assert "3 of NUTS's trajectories diverged" in found["verdict"]
