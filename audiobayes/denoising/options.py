"""The options of `denoise`, checked before any work starts."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from audiobayes.errors import AudioBayesError
from audiobayes.options import Run, RunDefaults, require_choice, resolve_max_reduction, resolve_run
from audiobayes.recording import Recording, from_array, from_file

NOISES = ("auto", "white", "stationary", "varying")
_RUNS: RunDefaults = {
    "default": {"vb": (1, 20), "gibbs": (2, 200)},
    "paper": {"gibbs": (1, 400), "vb": (1, 25)},
}
_SHORTEST_SAMPLE, _LONGEST_SAMPLE = 0.1, 16


@dataclass(frozen=True)
class Options:
    run: Run
    #: Never "auto".
    noise: str
    noise_clip: Any
    noise_span: tuple[float, float] | None
    speech: bool
    max_reduction: float | None

    def settings(self) -> dict[str, Any]:
        clip = self.noise_clip
        if clip is not None:
            clip = str(clip) if isinstance(clip, str | os.PathLike) else "an array"
        return {
            "noise": self.noise,
            "noise_clip": clip,
            "noise_span": list(self.noise_span) if self.noise_span else None,
            "speech": self.speech,
            "max_reduction": self.max_reduction,
        }


def resolve_options(
    *,
    noise: str = "auto",
    noise_clip: Any = None,
    noise_span: Any = None,
    speech: bool = False,
    max_reduction: float | None = None,
    **run_options: Any,
) -> Options:
    run = resolve_run(_RUNS, **run_options)
    require_choice("noise", noise, NOISES)
    if noise_clip is not None and noise_span is not None:
        raise AudioBayesError("A noise clip and a noise span are both given. Keep one of them.")
    hinted = speech or noise_clip is not None or noise_span is not None
    if run.preset == "paper" and (hinted or noise == "stationary"):
        raise AudioBayesError(
            "The paper's model is blind, with white or varying noise. "
            "Use the default preset for speech, stationary noise, a noise clip or a noise span."
        )
    if noise == "auto":
        noise = "white" if run.preset == "paper" else "varying"
    span = None if noise_span is None else _parse_span(noise_span)
    return Options(run, noise, noise_clip, span, bool(speech), resolve_max_reduction(max_reduction))


def _parse_span(span: Any) -> tuple[float, float]:
    try:
        start, end = map(float, span.split(":") if isinstance(span, str) else span)
    except (TypeError, ValueError):
        start = end = math.nan
    if not 0 <= start < end < math.inf:
        raise AudioBayesError(
            f"The noise span cannot be {span!r}. Give START:END in seconds, such as 0:1.5."
        )
    return start, end


def read_noise_sample(options: Options, recording: Recording) -> tuple[np.ndarray, int] | None:
    """The user's sample of the noise alone, as (channels, samples), and its rate."""
    source, clip = recording, options.noise_clip
    if options.noise_span:
        start, end = options.noise_span
        if end > recording.seconds + 0.05:  # people round the length
            raise AudioBayesError(
                f"The noise span ends at {end:g} s, but the recording lasts "
                f"{recording.seconds:.2f} s. Choose a span within it."
            )
    elif clip is not None:
        named = isinstance(clip, str | os.PathLike)
        source = from_file(Path(clip)) if named else from_array(clip, recording.rate, "noise_clip")
        start, end = 0.0, source.seconds
    else:
        return None
    end = min(end, source.seconds, start + _LONGEST_SAMPLE)
    if round(end - start, 6) < _SHORTEST_SAMPLE:
        raise AudioBayesError(f"The noise sample is too short. Give at least {_SHORTEST_SAMPLE} s.")
    (sample,) = source.read([(round(start * source.rate), round(end * source.rate))])
    if not np.ptp(sample, axis=1).any():
        raise AudioBayesError("The noise sample is silent. Choose a part where the noise is heard.")
    return sample, source.rate
