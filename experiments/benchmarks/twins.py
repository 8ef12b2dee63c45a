"""Time each model's hand-written steps beside their derived twins, on ten seconds of sound.

A twin keeps the hand-written steps only of the sites that have no closed form, and runs for as many
iterations. Seconds are of the CPU, warm. The error is that of the twin's output from the stock one.
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import audiobayes
from audiobayes import samples
from audiobayes.experiments.measuring import print_table, timed, warm_seconds
from audiobayes.experiments.scenes.arrays import ARRAYS, simulate
from audiobayes.inference import recipes
from audiobayes.inference.fitting import CustomModel
from audiobayes.inference.recipe import Recipe

FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "denoise": ("denoise", {}),
    "denoise, untrained": ("denoise", {"preset": "untrained"}),
    "dereverb": ("dereverb", {"source": "speech"}),
    "hpss": ("hpss", {}),
    "hpss, untrained": ("hpss", {"preset": "untrained"}),
    "enhance": ("enhance", {}),
    "enhance, untrained": ("enhance", {"preset": "untrained"}),
    "separate": ("separate", {"sources": 2}),
}


def clip_for(job: str, options: dict[str, Any], seed: int = 0) -> Any:
    if job in ("enhance", "separate"):
        mix = simulate(ARRAYS["flat"], [(40.0, 0.0), (130.0, 0.0)], 10).mix
    else:
        parts = [np.resize(samples.load(name), 10 * samples.RATE) for name in ("speech", "drums")]
        mix = np.sum(parts, 0)
    noise = 0.3 * np.std(mix) * np.random.default_rng(seed).normal(size=np.shape(mix))
    return audiobayes.prepare(job, mix + noise, samples.RATE, **options)


def _with_steps(recipe: Recipe, sites: set[str]) -> CustomModel:
    steps = tuple(step for step in recipe.scheme.steps if sites & set(step.sites))
    twin = replace(recipe, scheme=replace(recipe.scheme, steps=steps), stock=False)
    return CustomModel(recipe.model, "twin", twin)


def _row(name: str) -> list[str]:
    clip = clip_for(*FITS[name])
    recipe = recipes.of(clip.model)
    method = recipe.closed_form
    fit = partial(audiobayes.fit, start=clip.start, method=method, quiet=True)
    lines = audiobayes.plan(_with_steps(recipe, set()), *clip.data, method=method)
    without = {line.site for line in lines if line.method == "SVI"}
    derived = ", ".join(line.site for line in lines if line.site not in without)
    if not derived:
        return [name, "none", "", "", "", ""]
    runs = [partial(fit, each, *clip.data) for each in (clip.model, _with_steps(recipe, without))]
    (stock, _), (twin, (_, first)) = map(timed, runs)
    own, theirs = (warm_seconds(run, 3)[1] for run in runs)
    found, right = (each.output(recipe.outputs[0]) for each in (twin, stock))
    error = np.linalg.norm(found - right) / np.linalg.norm(right)
    return [
        name,
        derived,
        f"{own:.3f}",
        f"{theirs / own:.1f}",
        f"{first - theirs:.0f}",
        f"{error:.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", nargs="*", choices=FITS, default=list(FITS))
    header = [
        "model",
        "sites with a twin",
        "stock seconds",
        "twin over stock",
        "its compiling",
        "error",
    ]
    print_table("Derived twins", header, map(_row, parser.parse_args().fits))


if __name__ == "__main__":
    main()
