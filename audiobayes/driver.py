"""The one place where a job's fits are run.

It steps the preset of each chunk to its next `Fit`. On an accelerator it steps several chunks
together, and fits of one name and shape run as one call.
"""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from itertools import islice
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from audiobayes.dsp.chunks import Chunk, Stems
from audiobayes.inference import recipes
from audiobayes.inference.compiling import devices
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.fitting import Case, CustomModel, Posterior, Settings, fit_each
from audiobayes.inference.fitting.problem import sites_of
from audiobayes.inference.fitting.progress import Progress, watched
from audiobayes.inference.plan import Plan
from audiobayes.inference.posterior import SampledPosterior
from audiobayes.inference.recipe import Recipe
from audiobayes.jobs import parallel
from audiobayes.jobs.base import Carried, Fit, Output, Preset
from audiobayes.jobs.options import Options

#: The most chunks in a batch.
_MOST_BATCHED = 32
#: About what the hungriest fit, that of `separate`, needs for each sample and chain.
_BYTES_PER_SAMPLE = 200


class Fitted(NamedTuple):
    fit: Fit
    posterior: Posterior


class Task:
    """A preset at work on one chunk."""

    #: Set once the preset has returned.
    output: Output

    def __init__(self, preset: Preset, chunk: Chunk) -> None:
        self.chunk = chunk
        self.fits: list[Fitted] = []
        #: What it waits for, or None once it has returned.
        self.request: Fit | Carried | None = None
        self._steps = preset.process(chunk)
        self.resume(None)

    def resume(self, answer: Any) -> None:
        if isinstance(self.request, Fit):
            self.fits.append(Fitted(self.request, answer))
        try:
            self.request = self._steps.send(answer)
        except StopIteration as end:
            self.request = None
            self.output = end.value


def subject_of(fit: Fit, options: Options) -> Recipe | CustomModel:
    """The user's edit if there is one, and else the stock model."""
    edit = options.edits.for_fit(fit.model, fit.preliminary) if fit.editable else None
    return edit or recipes.find(fit.model) or options.edits.plain(fit.model)


def _settings(fit: Fit, options: Options) -> Settings:
    settings = options.settings
    if fit.preliminary:
        usual = recipes.of(fit.model).methods
        settings = Settings.checked(usual, seed=settings.seed, device=settings.device)
    return replace(settings, iterations=math.ceil(fit.effort * settings.iterations))


def _kept(fit: Fit, subject: Recipe | CustomModel, options: Options) -> tuple[str, ...]:
    """Where a preset has several models, each keeps those of the named sites that it has."""
    keep = tuple(options.keep)
    if not (keep and fit.editable):
        return ()
    if len(options.edits.models) == 1:
        return () if fit.preliminary else keep
    custom = subject if isinstance(subject, CustomModel) else None
    with tracing():
        sites = sites_of(recipes.of(fit.model), custom, fit.data)
    return tuple(name for name in keep if name in sites.axes)


def fit_together(tasks: Sequence[Task], options: Options) -> None:
    """Answer the tasks' requests, which are fits of one model to data of the same shapes."""
    fits: Any = [task.request for task in tasks]
    subject = subject_of(fits[0], options)
    cases = [
        Case(fit.data, fit.start or {}, task.chunk.index)
        for fit, task in zip(fits, tasks, strict=True)
    ]
    keep = _kept(fits[0], subject, options)
    posteriors = fit_each(subject, _settings(fits[0], options), keep, cases)
    for task, posterior in zip(tasks, posteriors, strict=True):
        task.resume(posterior)


def advance(tasks: Sequence[Task], options: Options) -> None:
    """Until each has returned, or waits for the chunk before it."""
    while True:
        alike: dict[Any, list[Task]] = {}
        for task in tasks:
            if isinstance(fit := task.request, Fit):
                leaves, tree = jax.tree.flatten(fit.data)
                kind = fit._replace(data=(), start=None), tree, *map(np.shape, leaves)
                alike.setdefault(kind, []).append(task)
        if not alike:
            return
        for group in alike.values():
            fit_together(group, options)


def finish(task: Task, options: Options, carry: Any = None) -> None:
    while task.request:
        if isinstance(task.request, Carried):
            task.resume(carry)
        advance([task], options)


def in_each_mode(preset: Preset, task: Task) -> list[tuple[float, Stems]]:
    """If the chains of its last fit lie in several modes: each one's weight, and its own stems."""
    found, last = [], task.fits[-1].posterior if task.fits else None
    for mode in last.info.modes if isinstance(last, SampledPosterior) else ():
        again = Task(preset, task.chunk)
        answers = [*(each.posterior for each in task.fits[:-1]), last.of_chains(mode.chains)]  # type: ignore[union-attr]
        while again.request:
            again.resume(answers.pop(0) if isinstance(again.request, Fit) else None)
        found.append((mode.weight, again.output.stems))
    return found


def _batch_size(preset: Preset, threads: int) -> int:
    recording, chunking = preset.recording, preset.chunking
    longest = chunking.sizes[-1] * chunking.hop
    samples = longest * recording.channels
    for_each_thread = -(-recording.samples // (longest * threads)) + 1
    most = min(_MOST_BATCHED, for_each_thread, max(parallel.MOST_SAMPLES // samples, 1))
    return devices.batch_size(_BYTES_PER_SAMPLE * samples * preset.options.settings.chains, most)


def drive(
    preset: Preset,
    chunks: Iterable[Chunk],
    watch: Callable[[Chunk, Progress], None],
    on_plan: Callable[[Plan], None],
) -> Generator[Task, None, None]:
    """Each chunk's finished task, in order.

    `watch` is told how far a chunk's fit has come, and `on_plan` an edit's plan before its fit.
    """
    options = preset.options
    stopped = Event()

    def watching(chunk: Chunk) -> Any:
        def tell(progress: Progress) -> None:
            if stopped.is_set():  # a sampler in another thread would go on for minutes
                raise CancelledError
            watch(chunk, progress)

        return watched(tell, on_plan)

    def begin(batch: list[Chunk]) -> list[Task]:
        with watching(batch[0]):
            tasks = [Task(preset, chunk) for chunk in batch]
            advance(tasks, options)
        return tasks

    # A user's model may keep any state of its own, so it is never run from two threads.
    threads = 1 if options.edits.name else parallel.threads_for(preset.recording, preset.chunking)
    size = _batch_size(preset, threads)
    stream = iter(chunks)
    batches = iter(lambda: list(islice(stream, size)), [])
    carry = None
    try:
        with closing(parallel.in_order(begin, batches, threads)) as begun:
            for task in (task for batch in begun for task in batch):
                with watching(task.chunk):
                    finish(task, options, carry)
                if task.output.carry is not None:
                    carry = task.output.carry
                yield task
    finally:
        stopped.set()
