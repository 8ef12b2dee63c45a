import os

import numpy as np
import pytest

from audiobayes import samples


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command's compiled programs out of the user's own cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)


@pytest.fixture(scope="session")
def voice():
    return samples.load("speech")[: 4 * samples.RATE]


@pytest.fixture(scope="session")
def hiss(voice):
    return samples.at_snr(np.random.default_rng(0).normal(size=len(voice)), voice, 3)


@pytest.fixture(scope="session")
def noisy(voice, hiss):
    return voice + hiss
