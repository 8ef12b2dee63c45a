"""Simulation-based calibration: the truth must rank uniformly among a sampler's draws."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy import stats

from audiobayes.experiments.checks import small_models
from audiobayes.experiments.checks.small_models import Small
from audiobayes.experiments.measuring import print_table
from audiobayes.inference.kernel import advance, begin
from audiobayes.inference.plan import make_plan
from audiobayes.inference.scope import Scope

_RANKS = 10
#: Each sampler, and how many sweeps lie between two draws that are kept.
SAMPLERS: dict[str, tuple[Callable[[], Small], int]] = {
    "Gamma field": (small_models.gamma_field, 10),
    "robust NMF": (small_models.robust, 8),
    "group sparse NMF": (small_models.group_sparse, 40),
    "ringing drums": (small_models.drums, 5),
    "sources in beams": (small_models.beams, 5),
    "spatial NMF": (small_models.spatial, 30),
    "harmonic SBL": (small_models.harmonic, 30),
}


def ranks(small: Small, thinning: int, simulations: int) -> np.ndarray:
    """(simulations, quantities), the log likelihood last. Chains start from another prior draw."""
    sampler, warmup = small.traced_sampler, max(5 * thinning, 60)
    plan = make_plan(small.model, sampler, small.args, check=False)

    def simulation(key: Array) -> Array:
        keys = jax.random.split(key, 4)
        truth, args = small.simulate(keys[0])
        start = {site: value[None] for site, value in small.simulate(keys[1])[0].items()}
        state = begin(plan, keys[2], args, start, warmup)
        traces = advance(plan, warmup + (_RANKS - 1) * thinning, (), args, state)[1]
        draws = traces["features"][0, warmup + thinning - 1 :: thinning]
        true = sampler.traced(Scope.of(small.model, args, truth))["features"]
        # Ties, which discrete quantities have, are broken at random.
        ties = (draws == true).sum(0) + 1
        return (draws < true).sum(0) + jax.random.randint(keys[3], true.shape, 0, ties)

    return np.asarray(jax.lax.map(simulation, jax.random.split(jax.random.key(0), simulations)))


def rank_counts(found: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(column, minlength=_RANKS) for column in found.T])


def _plot(name: str, counts: np.ndarray, folder: Path) -> None:
    figure = Figure(figsize=(12, 1.8 * -(-len(counts) // 6)), layout="constrained")
    band = stats.binom.interval(0.99, counts[0].sum(), 1 / _RANKS)
    for number, row in enumerate(counts, 1):
        axes = figure.add_subplot(-(-len(counts) // 6), 6, number)
        axes.axhspan(*band, color="0.85")
        axes.bar(range(_RANKS), row)
        axes.set_title("log likelihood" if number == len(counts) else f"quantity {number}")
    figure.suptitle(f"{name}: ranks of the truth, with the 99% band of a uniform")
    figure.savefig(folder / f"{name.replace(' ', '_')}.png")


def _rows(names: list[str], simulations: int, folder: Path) -> Iterator[list[str]]:
    for name in names:
        build, thinning = SAMPLERS[name]
        counts = rank_counts(ranks(build(), thinning, simulations))
        _plot(name, counts, folder)
        chances = stats.chisquare(counts, axis=1).pvalue
        yield [
            name,
            str(len(counts)),
            f"{min(1, chances.min() * len(counts)):.2f}",
            f"{chances[-1]:.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--simulations", type=int, default=300)
    parser.add_argument("-o", "--output", type=Path, default=Path("rank_plots"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    header = ["sampler", "quantities", "least p, times their number", "p of the log likelihood"]
    print_table(
        "Uniformity of the ranks",
        header,
        _rows(options.samplers, options.simulations, options.output),
    )


if __name__ == "__main__":
    main()
