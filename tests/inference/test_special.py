"""The fast special functions, against SciPy's."""

import numpy as np
import pytest
from scipy import special as exact

from audiobayes.inference.conditionals import special


@pytest.mark.parametrize(
    ("fast", "slow"),
    [
        (special.digamma, exact.digamma),
        (special.gammaln, exact.gammaln),
        (special.exp_digamma, lambda x: np.exp(exact.digamma(x))),
    ],
)
def test_they_are_right_to_float32(fast, slow):
    x = np.geomspace(0.02, 1e6, 500, dtype=np.float32)
    np.testing.assert_allclose(fast(x), slow(x.astype(float)), rtol=1e-5, atol=1e-5)
