"""Dias, Martins and Biscainho, "Multichannel source separation using time-deconvolutive CNMF"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import fast_bss_eval
import numpy as np
from scipy import signal
from scipy.spatial import KDTree

from audiobayes import Posterior, fit
from audiobayes.dsp.geometry import Geometry, to_angles, to_units
from audiobayes.dsp.transforms import STFT, fast_hop
from audiobayes.experiments.papers import reproduction
from audiobayes.experiments.papers.reproduction import Results, new_figure
from audiobayes.experiments.scenes import rooms
from audiobayes.experiments.scenes.arrays import Scene, direction_error, read_scenes
from audiobayes.inference import recipes
from audiobayes.inference.scope import Model
from audiobayes.jobs.separate import tuning
from audiobayes.jobs.separate.paper import clustered, covariances
from audiobayes.models import spatial_nmf as models

#: The paper's three runs: lags, and the L1 penalty.
VARIANTS = {"plain": (1, 0.0), "deconvolutive": (5, 0.0), "deconvolutive, L1": (5, 0.5)}
#: The paper's histogram of log10 b, whose lowest bin counts as zero.
_CLIP, _HISTOGRAM_BINS = 1e-7, 50
_GRID = 3000


@dataclass(frozen=True)
class _Protocol:
    seconds: float = 10
    components: int = 60
    iterations: int = 500
    seeds: int = 3
    #: The sampler gets this many seconds at an eighth of the rate, and a tenth of the components.
    sampled_seconds: float = 2
    sweeps: int = 3000


_QUICK = _Protocol(1.5, 10, 30, 1, 0.5, 12)


class _Outcome(NamedTuple):
    #: (sources, samples) at the first microphone, and (sources, the grid's directions).
    sources: np.ndarray
    maps: np.ndarray
    fitted: Posterior


def _excerpt(scene: Scene, seconds: float, slower: int = 1) -> Scene:
    mix, sources = (
        signal.resample_poly(each[:, : round(seconds * scene.rate)], 1, slower, axis=1)
        for each in (scene.mix, scene.sources)
    )
    return replace(scene, rate=scene.rate // slower, mix=mix, sources=sources)


def _separate(scene: Scene, model: Model, seed: int, **settings: Any) -> _Outcome:
    """The whole scene in one chunk, as the paper fits it."""
    transform, geometry = (
        STFT.sine(fast_hop(tuning.PAPER_HOP_SECONDS, scene.rate)),
        Geometry(scene.mics),
    )
    x = transform.forward(scene.mix).transpose(2, 0, 1)
    units = geometry.grid(tuning.PAPER_DIRECTIONS)
    data = covariances(x, transform.frequencies(scene.rate), geometry.delays(units), x.shape[2])
    rng = np.random.default_rng(seed)
    fitted = fit(model, data, start=recipes.of(model).start(rng, data), seed=seed, **settings)
    cells, maps, _ = clustered(x, fitted, len(scene.sources), units @ geometry.grid(_GRID).T, rng)
    return _Outcome(transform.inverse(cells[:, 0], scene.mix.shape[1]).astype(float), maps, fitted)


def _logs(outcome: _Outcome) -> np.ndarray:
    return np.log10(np.maximum(outcome.fitted.state["b"], _CLIP)).ravel()


def _scores(scene: Scene, outcome: _Outcome) -> list[float]:
    sdr, sir = fast_bss_eval.bss_eval_sources(scene.sources, outcome.sources + 1e-12)[:2]
    peaks = to_angles(Geometry(scene.mics).grid(_GRID)[outcome.maps.argmax(1)])
    logs = _logs(outcome)
    counts = np.histogram(logs, _HISTOGRAM_BINS, (np.log10(_CLIP) - 1e-6, logs.max()))[0]
    return [sdr.mean(), sir.mean(), direction_error(scene, peaks), 100 * counts[0] / len(logs)]


def _draw(results: Results, scene: Scene, outcomes: dict[str, _Outcome]) -> None:
    figure, axes = new_figure(len(outcomes), len(scene.sources), sharex=True, sharey=True)
    places, geometry = iter(axes), Geometry(scene.mics)
    # Each pixel shows the grid's direction with the nearest delays, so mirror images appear too.
    pixels = np.stack(np.meshgrid(np.arange(1, 360, 2), np.arange(-89, 90, 2)), axis=-1)
    heard = geometry.delays(to_units(pixels.reshape(-1, 2)))
    nearest = KDTree(geometry.delays(geometry.grid(_GRID))).query(heard)[1].reshape(90, 180)
    for name, outcome in outcomes.items():
        for number, weights in enumerate(outcome.maps, 1):
            each = next(places)
            each.imshow(weights[nearest], "magma", origin="lower", extent=(0, 360, -90, 90))
            each.plot(*scene.directions.T, "c+", ms=14, label="true directions")
            each.set(title=f"{name}: cluster {number}", xlabel="azimuth", ylabel="elevation")
    axes[0].legend()
    results.figure("direction_maps", figure)
    figure, (each,) = new_figure(1, 1)
    for name, outcome in outcomes.items():
        each.hist(_logs(outcome), _HISTOGRAM_BINS, histtype="step", log=True, label=name)
    each.set(xlabel="log10 b", ylabel="coefficients")
    each.legend()
    results.figure("coefficients", figure)


def reproduce(results: Results, data: Path | None, quick: bool) -> None:
    """Dias et al.'s three runs: their separation, their sparsity and their direction maps."""
    protocol = _QUICK if quick else _Protocol()
    whole = read_scenes(data) if data else [rooms.tetrahedron(protocol.seconds)]
    scenes = [_excerpt(scene, protocol.seconds, 4 if quick else 1) for scene in whole]
    scores, shown, fits = {}, {}, {}
    for name, (lags, penalty) in VARIANTS.items():
        model = partial(
            models.published, components=protocol.components, lags=lags, penalty=penalty
        )
        run = partial(_separate, model=model, iterations=protocol.iterations)
        outcomes = [(s, run(s, seed=seed)) for s in scenes for seed in range(protocol.seeds)]
        scores[name] = np.array([_scores(*each) for each in outcomes])
        shown[name], fits[name] = outcomes[0][1], [o.fitted.info for _, o in outcomes]
    columns = "SDR, dB", "SIR, dB", "degrees off", "% of b near zero"
    results.table("Means over starts", columns, ((n, s.mean(0)) for n, s in scores.items()))
    results.table("Their ranges", columns, ((n, np.ptp(s, axis=0)) for n, s in scores.items()))
    _draw(results, scenes[0], shown)

    short = _excerpt(whole[0], protocol.sampled_seconds, 8)
    model = partial(models.proper, components=protocol.components // 10 + 1)
    sampled = _separate(short, model, 0, method="gibbs", chains=4, iterations=protocol.sweeps)
    results.convergence(fits | {"Gibbs on an excerpt, 4 chains": [sampled.fitted.info]})


def main(arguments: Sequence[str] | None = None) -> Results:
    data = "folders with mix.flac, sourceN.flac, mics.csv, and `directions` in a case.json"
    return reproduction.run(reproduce, "spatial_nmf", data, arguments)


if __name__ == "__main__":
    main()
