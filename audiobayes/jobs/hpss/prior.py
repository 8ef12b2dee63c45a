"""What the default's prior expects: the fit of ringing drums, as the network corrects it."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from audiobayes.inference.compiling.programs import cached_export, program
from audiobayes.inference.fitting import Posterior, fit
from audiobayes.jobs.hpss import tuning
from audiobayes.jobs.hpss.cues import Cells
from audiobayes.jobs.hpss.ringing import Grid, refined_share
from audiobayes.models.band_sources import NETWORK, NETWORK_BANDS
from audiobayes.models.grid_network import Weights, bundled
from audiobayes.models.ringing_drums import ringing_drums

#: A cell's features fade to zero under this power, where the mean magnitude is 1.
_FAINTEST = 1e-5
#: Bands above the network's follow so many of its highest.
_TOP_BANDS = 6


def features(
    grid: Grid, cells: Cells, live: np.ndarray, model: Any = ringing_drums
) -> tuple[np.ndarray, Posterior]:
    """(features, frames, the network's bands), and the fit of the ringing drums."""
    data, begun = grid.problem(cells, live, None)
    found, power = fit(model, data, method="map", start=begun), data.power[: len(live)]
    share, heard = (found.output(name)[: len(live)] for name in ("output", "heard"))
    height = np.broadcast_to(np.log1p(grid.hertz / 100, dtype=np.float32) / 2.5 - 1, share.shape)
    fitted = logit(np.clip(share, 1e-4, 1 - 1e-4)) / 3, 2 * share - 1, np.log(power / heard)
    seen = np.stack(
        [*cells.cues, *fitted, np.log(power) / 2, height, np.cos(4 * height), cells.held]
    )
    seen *= cells.power / (cells.power + 10 * _FAINTEST)
    seen = np.r_[seen, np.log1p(cells.power / _FAINTEST)[None] / 5][..., :NETWORK_BANDS]
    return np.pad(seen, ((0, 0), (0, 0), (0, NETWORK_BANDS - seen.shape[2]))), found


@program()
def _shares(weights: Weights, seen: Array) -> Array:
    return jax.nn.softmax(NETWORK(weights, seen[:, None])[:, 0], axis=0)


def _opinion(seen: np.ndarray, frames: int, bands: int) -> np.ndarray:
    """The network's shares. It is compiled for so many frames."""
    padded = np.pad(seen, ((0, 0), (0, frames - seen.shape[1]), (0, 0))).astype(np.float32)
    said = np.asarray(cached_export("drum network", _shares, bundled("drums"), padded))
    top = said[..., -_TOP_BANDS:].mean(2, keepdims=True).repeat(max(bands - NETWORK_BANDS, 0), 2)
    return np.concatenate([said, top], 2)[:, : seen.shape[1], :bands]


def shares(grid: Grid, cells: Cells, seen: np.ndarray, first: Posterior) -> np.ndarray:
    """(sources, frames, bands) of each cell's power.

    The network has heard only rendered music, so the untrained preset's mask keeps a say.
    """
    power, (frames, bands) = first.data[0].power, cells.power.shape
    drums, notes, rest = _opinion(seen, len(power), bands)
    fitted = first.output()[:frames], (power / first.output("heard"))[:frames]
    mask = refined_share(*fitted, cells, grid.hertz, tuning.FITTED)
    odds = logit(np.clip(drums, 1e-5, 1 - 1e-5))
    drums = expit(odds + tuning.MASK_SAY * (logit(np.clip(mask, 1e-3, 1 - 1e-3)) - odds))
    rest = (1 - drums) * rest / (notes + rest + 1e-20)
    return np.stack([drums, np.maximum(1 - drums - rest, 0), rest], dtype=np.float32)
