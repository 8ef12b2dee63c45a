"""The options of `denoise`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from audiobayes.errors import AudioBayesError, require_choice
from audiobayes.io.recording import Recording, from_array, from_file
from audiobayes.jobs.options import Options, checked_max_reduction, parsed_span, require_span_within

_SHORTEST_SAMPLE, _LONGEST_SAMPLE = 0.1, 16


@dataclass(kw_only=True)
class DenoiseOptions(Options):
    source: str = "auto"
    noise: str = "auto"
    noise_clip: Any = None
    noise_span: Any = None
    speech: bool = False
    max_reduction: float | None = None
    restore: bool = False

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, ("auto", "white", "stationary", "varying"))
        require_choice("source", self.source, ("auto", "speech", "music"))
        if self.speech and self.source == "music":
            raise AudioBayesError("--speech and --source music contradict each other. Keep one.")
        self.source = "speech" if self.speech else self.source
        self.speech = self.source == "speech"
        if self.noise_clip is not None and self.noise_span is not None:
            raise AudioBayesError("A noise clip and a noise span are both given. Keep one of them.")
        hinted = self.speech or self.noise_clip is not None or self.noise_span is not None
        published = self.preset in ("paper", "proper")
        if published and (hinted or self.noise == "stationary"):
            raise AudioBayesError(
                "The paper's model is blind, with white or varying noise. "
                "Use the default preset for speech, stationary noise, a noise clip or a noise span."
            )
        if self.noise == "auto":
            self.noise = "white" if published else "varying"
        if self.noise_span is not None:
            self.noise_span = parsed_span("noise span", self.noise_span)
        self.max_reduction = checked_max_reduction(self.max_reduction)

    def own(self) -> dict[str, Any]:
        clip = self.noise_clip
        if clip is not None:
            clip = str(clip) if isinstance(clip, str | os.PathLike) else "an array"
        return {
            "source": self.source,
            "noise": self.noise,
            "noise_clip": clip,
            "noise_span": list(self.noise_span) if self.noise_span else None,
            "speech": self.speech,
            "max_reduction": self.max_reduction,
            "restore": bool(self.restore),
        }


def read_noise_sample(
    options: DenoiseOptions, recording: Recording
) -> tuple[np.ndarray, int] | None:
    """The user's sample of the noise alone, as (channels, samples), and its rate."""
    source, clip = recording, options.noise_clip
    if options.noise_span:
        start, end = options.noise_span
        require_span_within("noise span", options.noise_span, recording)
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
