"""Effective samples per second of each Gibbs kernel, beside NumPyro's NUTS on the same model.

The data are excerpts of about 2000 cells, since NUTS hardly moves on a whole chunk. Both start
where a Gibbs run has ended, and get the same time. Compiling and NUTS's warm-up are not counted.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import NUTS, init_to_value

from audiobayes import fit
from audiobayes.dsp.geometry import Geometry
from audiobayes.dsp.transforms import STFT, HannSTFT
from audiobayes.experiments.measuring import print_table, warm_seconds
from audiobayes.experiments.scenes import cases
from audiobayes.experiments.scenes.arrays import made_scenes
from audiobayes.inference import variates
from audiobayes.inference.diagnostics import diagnose_chains
from audiobayes.inference.kernel import BlockKernel
from audiobayes.inference.scope import Scope, Values
from audiobayes.jobs.denoise.front_end import Grid, spectra_of
from audiobayes.jobs.denoise.tuning import CAREFUL
from audiobayes.jobs.denoise.untrained import anchored
from audiobayes.jobs.enhance.default import whitened
from audiobayes.jobs.enhance.front_end import Spectra
from audiobayes.jobs.hpss.paper import segmented
from audiobayes.jobs.pitch.paper import scaled_frames
from audiobayes.jobs.separate.paper import covariances
from audiobayes.models import gamma_mrf, group_sparse_nmf, harmonic_sbl, robust_nmf, spatial_nmf
from audiobayes.samples import RATE

_WARMUP, _GIBBS_BATCH, _NUTS_BATCH = 300, 200, 4


def _gamma_field() -> tuple[Any, ...]:
    """A model and its data, like the next four. The paper's own posterior is improper."""
    mix = cases.made_denoising_cases()[0].mix[None, RATE : RATE + 62 * 32]
    spectra: Any = spectra_of(mix, Grid(STFT(32), RATE, np.ones(33, int)), dehum=False)
    return gamma_mrf.anchored_varying, *anchored(spectra, 64, "varying", CAREFUL, None).data


def _group_sparse() -> tuple[Any, ...]:
    cells = np.abs(HannSTFT(512, 1024).forward(cases.made_music()[0].mix))[32:96, 4:36]
    data = segmented(cells / cells.mean() + 1e-4, np.ones(64, bool), 32, 64)
    return partial(group_sparse_nmf.scale_mixture, shared_bases=3, own_bases=3), data


def _robust() -> tuple[Any, ...]:
    transform, live = HannSTFT(512, 1024), (np.ones((2, 32), bool), np.ones(32, bool))
    cells = transform.forward(cases.array_scene([0, -5]).mix).transpose(0, 2, 1)[:, 8:40, 32:64]
    spectra = Spectra(cells / np.abs(cells).mean(), transform.frequencies(RATE)[8:40], *live)
    return robust_nmf.shaped, *whitened(spectra, 32, sampled=True)[0]


def _spatial() -> tuple[Any, ...]:
    scene, transform = made_scenes()[0], STFT(64)
    x, array = transform.forward(scene.mix).transpose(2, 0, 1), Geometry(scene.mics)
    hertz, delays = transform.frequencies(RATE)[1:17], array.delays(array.grid(12))
    data = covariances(x[1:17, :, 250:282], hertz, delays, 32)
    return partial(spatial_nmf.proper, components=4, lags=2), data


def _harmonic() -> tuple[Any, ...]:
    """Without the indicators, which are discrete."""
    dictionary, rng = harmonic_sbl.Dictionary(120, 1000, range(15, 41), 5), np.random.default_rng(0)
    turns = np.outer([20, 40, 60, 30, 90], np.arange(120)) / 1000 + rng.random((4, 5, 1))
    y = np.exp(2j * np.pi * turns).sum(1) + rng.normal(size=(4, 120, 2)) @ [1, 1j]
    return harmonic_sbl.unclustered, scaled_frames(y, dictionary)[0]


_MODELS = {
    "Gamma field": _gamma_field,
    "group sparse NMF": _group_sparse,
    "robust NMF": _robust,
    "spatial NMF": _spatial,
    "harmonic SBL": _harmonic,
}


def _batches(
    step: Callable[[Any], tuple[Any, Values]], state: Any, length: int
) -> Iterator[Values]:
    advance = jax.jit(lambda state: jax.lax.scan(lambda s, _: step(s), state, length=length))
    while True:
        state, traces = advance(state)
        yield jax.device_get(traces)


def _rates(batches: Iterator[Values], dropped: int, seconds: float) -> np.ndarray:
    """Draws per second, and the least and the median ESS per second of the traced quantities."""
    for _ in range(dropped):
        next(batches)
    kept, started = list[Values](), time.perf_counter()
    while time.perf_counter() - started < seconds:
        kept.append(next(batches))
    spent = time.perf_counter() - started
    traces = {name: np.concatenate([each[name] for each in kept])[None] for name in kept[0]}
    sizes = [q["ess"] for q in diagnose_chains(traces)["quantities"].values() if "ess" in q]
    return np.array([next(iter(traces.values())).shape[1], min(sizes), np.median(sizes)]) / spent


def _race(setup: tuple[Any, ...], seconds: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of unknowns, and the rates of our kernel and of NUTS."""
    ended = fit(*setup, method="gibbs", chains=1, iterations=2000)
    args, values = jax.device_put((ended.data, ended.state))
    plan = ended.plan
    moving = {site: values[site] for site in plan.moving}
    ours = BlockKernel(replace(plan, sampler=replace(plan.sampler, averaged=lambda scope: {})))
    model = handlers.condition(plan.model, {site: values[site] for site in plan.sampler.held})
    nuts = NUTS(model, init_strategy=init_to_value(values=moving))

    def sweep(state: Any) -> tuple[Any, Values]:
        state = ours.sample(state, args, {})
        return state, state.traced

    def trajectory(state: Any) -> tuple[Any, Values]:
        state = nuts.sample(state, args, {})
        drawn = nuts.postprocess_fn(args, {})(state.z)
        at = Scope.of(plan.model, args, values | {site: drawn[site] for site in moving})
        return state, plan.sampler.traced(at)

    swept = _batches(sweep, ours.init(variates.fast_key(0), 0, values, args, {}), _GIBBS_BATCH)
    flown = _batches(trajectory, nuts.init(jax.random.key(0), _WARMUP, None, args, {}), _NUTS_BATCH)
    unknowns = sum(each.size for each in moving.values())
    return unknowns, _rates(swept, 1, seconds), _rates(flown, _WARMUP // _NUTS_BATCH, seconds)


def _variate_row(name: str, draw: Callable[..., jax.Array]) -> list[str]:
    key, shapes = variates.fast_key(0), np.full(2**18, 4.0, np.float32)
    draw(key, shapes).block_until_ready()
    seconds = warm_seconds(lambda: draw(key, shapes).block_until_ready())[1]
    return [name, f"{seconds / len(shapes) * 1e9:.0f}"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for each sampler on each model")
    parser.add_argument("--models", nargs="+", choices=_MODELS, default=list(_MODELS))
    options = parser.parse_args(arguments)

    def row(name: str) -> list[str]:
        unknowns, ours, nuts = _race(_MODELS[name](), options.seconds)
        return [name, str(unknowns), *(f"{rate:.2f}" for rate in (*ours, *nuts))]

    kinds = "draws", "least ESS", "median ESS"
    header = ["", "unknowns", *(f"{who} {kind}" for who in ("Gibbs", "NUTS") for kind in kinds)]
    print_table("Per second", header, map(row, options.models))
    draws = {"ours": variates.log_gamma, "jax.random.loggamma": jax.jit(jax.random.loggamma)}
    print_table("An exact Gamma draw", ["", "CPU ns"], starmap(_variate_row, draws.items()))


if __name__ == "__main__":
    main()
