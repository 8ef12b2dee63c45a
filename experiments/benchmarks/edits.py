"""Time edits of each job's model, on ten seconds of sound and by its default method.

The first table has six kinds of edit through the whole job. The second has the conjugate ones as
fits alone, warm, beside the stock fit. Seconds are of the CPU.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.handlers import condition

import audiobayes
from audiobayes import samples
from audiobayes.experiments.benchmarks.twins import clip_for
from audiobayes.experiments.checks.edits import (
    log_normal,
    scaled_rate,
    smoothness,
    with_chain,
    with_factor,
    with_hyperprior,
    with_law,
    with_source,
)
from audiobayes.experiments.measuring import print_table, timed, warm_seconds
from audiobayes.experiments.scenes import cases
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.inference import recipes
from audiobayes.inference.fitting import CustomModel
from audiobayes.inference.scope import Model, Scope
from audiobayes.models import gamma_mrf, harmonic_peaks, ringing_drums, robust_nmf, spatial_sources

SAMPLES = 10 * samples.RATE


@dataclass(frozen=True)
class Trial:
    run: Callable[..., Any]
    score: Callable[[Any], float]
    edits: dict[str, Model]


def _gamma_edits(model: Model, site: str, axis: int) -> dict[str, Model]:
    return {
        "hyperparameter": with_law(model, site, scaled_rate),
        "prior family": with_law(model, site, log_normal),
        "hyperprior": with_hyperprior(model, site, scaled_rate),
        "factor": with_factor(model, site, smoothness(axis)),
    }


def _learned(model: Model, result: Any, site: str) -> Model:
    return condition(model, {site: result.sites[site]})


def _denoise() -> Trial:
    clean, model = np.resize(samples.load("speech"), SAMPLES), gamma_mrf.anchored_varying
    hiss, other = np.random.default_rng(0).normal(size=(2, SAMPLES))
    untrained = partial(audiobayes.denoise, preset="untrained")
    run = partial(untrained, clean + samples.at_snr(hiss, clean, 5), samples.RATE)
    elsewhere = untrained(clean[::-1] + samples.at_snr(other, clean, 5), samples.RATE)

    def random_walk(stock: Any) -> dist.Distribution:
        return dist.GaussianRandomWalk(0.05, stock.event_shape[1]).expand(stock.event_shape[:1])

    edits = {
        "hyperparameter": with_law(model, "v", scaled_rate),
        "prior family": with_law(model, "log_level", random_walk),
        "hyperprior": with_hyperprior(model, "v", scaled_rate),
        "factor": with_factor(model, "log_spectrum", lambda x: -50 * jnp.diff(x, 2) ** 2),
        "likelihood": with_law(model, "power", lambda stock: dist.Weibull(stock.mean, 0.9)),
        "condition": _learned(model, elsewhere, "log_spectrum"),
    }
    return Trial(run, lambda result: samples.snr_db(clean, result.clean), edits)


def _hpss() -> Trial:
    model, drums = ringing_drums.ringing_drums, np.resize(samples.load("drums"), SAMPLES)
    guitar = samples.at_snr(samples.load("guitar"), drums, 0)
    edits = _gamma_edits(model, "gains", axis=1) | {
        "likelihood": with_law(
            model, "power", lambda stock: dist.LogNormal(jnp.log(stock.mean), 0.7)
        ),
        "condition": _learned(model, audiobayes.hpss(drums, samples.RATE), "ring"),
    }
    run = partial(audiobayes.hpss, guitar + drums, samples.RATE)
    return Trial(run, lambda result: samples.snr_db(guitar, result.harmonic), edits)


def _enhance() -> Trial:
    scene, model = cases.array_scene([-3, -6, -2, -5], seconds=10), robust_nmf.shaped
    noise = audiobayes.enhance(scene.mix - scene.truth, scene.rate, preset="untrained")

    def spread(stock: Any) -> dist.Distribution:
        return dist.NegativeBinomial2(stock.mean, 10.0, validate_args=False)

    edits = _gamma_edits(model, "h", axis=2) | {
        "likelihood": with_law(model, "counts", spread),
        "condition": _learned(model, noise, "w"),
    }
    run = partial(audiobayes.enhance, scene.mix, scene.rate, reference=1, preset="untrained")
    return Trial(run, lambda result: samples.snr_db(scene.truth[0], result.voice), edits)


def _separate() -> Trial:
    model, places = spatial_sources.spatial_sources, [(40.0, 0.0), (130.0, 0.0)]
    scene, other = (simulate(ARRAYS["flat"], places, seconds) for seconds in (10, 5))
    job: Any = audiobayes.separate
    run = partial(job, rate=scene.rate, mics=scene.mics, sources=2)
    edits = _gamma_edits(model, "h", axis=2) | {
        "likelihood": with_law(model, "power", lambda stock: dist.Weibull(stock.mean, 0.8)),
        "condition": _learned(model, run(other.mix), "Q"),
    }
    return Trial(partial(run, scene.mix), lambda r: samples.snr_db(scene.sources, r.sources), edits)


def _pitch() -> Trial:
    """Its score is the mean number of pitches in a frame."""
    model, guitar = harmonic_peaks.harmonic_peaks, np.resize(samples.load("guitar"), SAMPLES)

    def dearer(stock: Any, scale: Any = 0.2) -> dist.Distribution:
        return dist.Categorical(logits=stock.logits.at[..., 1:].add(jnp.log(scale)))

    def ordinal(stock: Any) -> dist.Distribution:
        return dist.BetaBinomial(0.1, 2.0, stock.logits.shape[-1] - 1).expand(stock.batch_shape)

    def untempered(stock: Any) -> dist.Distribution:
        return dist.Unit(20 * jnp.arcsinh(stock.log_factor / 10))

    def hushed(data: Any) -> None:
        condition(model, {"state": jnp.zeros(data.usable.shape, int)})(data)

    edits = {
        "hyperparameter": with_law(model, "state", dearer),
        "prior family": with_law(model, "state", ordinal),
        "hyperprior": with_hyperprior(model, "state", dearer),
        "factor": with_factor(model, "state", lambda x: -(jnp.diff((x > 0).sum(1)) ** 2) / 2),
        "likelihood": with_law(model, "peaks", untempered),
        "condition": hushed,
    }
    run = partial(audiobayes.pitch, guitar, samples.RATE)
    return Trial(run, lambda result: float(np.mean([*map(len, result.frequencies)])), edits)


TRIALS = {
    "denoise": _denoise,
    "hpss": _hpss,
    "enhance": _enhance,
    "separate": _separate,
    "pitch": _pitch,
}


def _methods(methods: Iterable[str]) -> str:
    return ", ".join(f"{count} {method}" for method, count in Counter(methods).items())


def _rows(job: str) -> Iterator[list[str]]:
    trial = TRIALS[job]()
    for kind, model in {"none": None, **trial.edits}.items():
        result, (_, seconds) = timed(partial(trial.run, model=model, quiet=True))
        plan = _methods(line["method"] for line in result.summary["plan"])
        yield [job, kind, plan, f"{trial.score(result):.2f}", f"{seconds:.0f}"]


class Fitted(NamedTuple):
    job: str
    options: dict[str, Any]
    #: The site that gets a hyperprior; and the one that gets a chain, with its axis of time.
    scaled: str
    chained: tuple[str, int]
    #: The sites that a new source adds to, and their axis of time.
    sums: tuple[str, ...]
    axis: int


_UNTRAINED = {"preset": "untrained"}
FITS = {
    "denoise": Fitted("denoise", {"source": "speech"}, "v", ("r", 0), ("variance",), 0),
    "denoise, untrained": Fitted("denoise", _UNTRAINED, "v", ("v", 0), ("variance",), 0),
    "enhance": Fitted("enhance", {}, "v", ("r", 1), ("variance",), 2),
    "enhance, untrained": Fitted("enhance", _UNTRAINED, "h", ("h", 2), ("noise",), 2),
    "hpss": Fitted("hpss", {}, "drums", ("notes", 0), ("variance",), 1),
    "hpss, untrained": Fitted("hpss", _UNTRAINED, "notes", ("gains", 1), ("total", "heard"), 0),
    "separate": Fitted("separate", {"sources": 2}, "h", ("h", 2), ("variance",), 2),
}


def _conjugate_rows(name: str) -> Iterator[list[str]]:
    fitted = FITS[name]
    # Two of the same shapes, so that each fit meets new data, as in a long recording.
    clips = [clip_for(fitted.job, fitted.options, seed) for seed in range(2)]
    model, cells = (
        clips[0].model,
        Scope.of(clips[0].model, clips[0].data, clips[0].start)[fitted.sums[0]],
    )
    shape = tuple(size if axis == fitted.axis else 1 for axis, size in enumerate(cells.shape))
    edits = {
        "hyperprior": with_hyperprior(model, fitted.scaled, scaled_rate, conjugate=True),
        "Gamma chain": with_chain(model, *fitted.chained),
        "new source": with_source(model, fitted.sums, shape, 0.01 * float(np.median(cells))),
    }

    def fits(subject: Any) -> Any:
        first, *_ = (audiobayes.fit(subject, *c.data, start=c.start, quiet=True) for c in clips)
        return first

    fits(model)
    for kind, function in edits.items():
        edit = CustomModel(function, kind, recipes.of(model))
        posterior, (_, first) = timed(partial(fits, edit))
        stock, warm, anew = (warm_seconds(partial(fits, x), 5)[1] for x in (model, edit, function))
        yield [
            name,
            kind,
            _methods(line.method for line in posterior.plan),
            f"{first - warm:.0f}",
            f"{stock / len(clips):.3f}",
            f"{warm / stock:.1f}",
            f"{anew / stock:.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="*", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--fits", nargs="*", choices=FITS, default=list(FITS))
    options = parser.parse_args()
    header = ["job", "edit", "sites", "SNR, or pitches", "seconds, with compiling"]
    print_table("Edits", header, (row for job in options.jobs for row in _rows(job)))
    header = [
        "model",
        "edit",
        "sites",
        "compiling",
        "stock fit",
        "in a job",
        "in a new call of fit",
    ]
    rows = (row for name in options.fits for row in _conjugate_rows(name))
    print_table("Conjugate edits, over the stock fit's time", header, rows)


if __name__ == "__main__":
    main()
