"""Group chains by the mode that they lie in, and weight the modes by how well they predict.

Y. Yao, A. Vehtari and A. Gelman, "Stacking for non-mixing Bayesian computations" (2022). A mode
predicts a cell from all the others. Importance sampling finds that from its draws, with no refit.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax

from audiobayes.inference.diagnostics import R_HAT_LIMIT, Mode, cell_r_hat, worst_of
from audiobayes.inference.scope import Arrays, Scope, Values

#: The trace of the log likelihood in so many cells, which are picked at random.
CELLS, _MOST_CELLS = "modes/cells", 2000
_ROUNDS = 200


def some_cells(scope: Scope, site: str) -> Values:
    terms = scope.log_terms()[site].ravel()
    return {CELLS: terms[np.random.default_rng(0).permutation(terms.size)[:_MOST_CELLS]]}


def _grouped(means: np.ndarray, variances: np.ndarray, draws: int) -> list[list[int]]:
    chains = range(len(means))
    agree = [
        [(cell_r_hat(means[[a, b]], variances[[a, b]], draws) or 0) < R_HAT_LIMIT for b in chains]
        for a in chains
    ]
    count, labels = connected_components(np.array(agree))
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def _left_out(logs: np.ndarray) -> np.ndarray:
    """From (draws, cells). The weights are truncated, to bound their variance (Ionides, 2008)."""
    weights = np.minimum(-logs, logsumexp(-logs, axis=0) - np.log(len(logs)) / 2)
    return logsumexp(weights + logs, axis=0) - logsumexp(weights, axis=0)


def _stacked(scores: np.ndarray) -> np.ndarray:
    """The weights whose mixture predicts best, from (modes, cells) log densities. EM finds them."""
    weights = np.full(len(scores), 1 / len(scores))
    for _ in range(_ROUNDS):
        weights = softmax(scores + np.log(weights + 1e-30)[:, None], axis=0).mean(1)
    return weights


def modes_of(
    means: np.ndarray, variances: np.ndarray, traces: Arrays, cells: np.ndarray
) -> tuple[Mode, ...]:
    """None if all chains agree on an output, of which these are each one's moments."""
    draws, cells = cells.shape[1], cells[..., cells.any((0, 1))]
    if draws < 2 or len(groups := _grouped(means, variances, draws)) < 2:
        return ()
    scores = [_left_out(np.concatenate(cells[chains], dtype=float)) for chains in groups]
    half = draws // 2
    halves = (
        {n: np.r_[x[own, :half], x[own, -half:]] for n, x in traces.items()} for own in groups
    )
    r_hats = [worst_of(each)[0] for each in halves]
    weights = stacking = _stacked(np.array(scores)).round(3).tolist()
    if max(r_hats) >= R_HAT_LIMIT:  # the scores then tell how far each has come, not where it leads
        weights = [len(own) / len(cells) for own in groups]
    return tuple(map(Mode, groups, weights, stacking, r_hats))
