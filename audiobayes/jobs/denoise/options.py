"""The options of `denoise`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from audiobayes.errors import AudioBayesError
from audiobayes.jobs import options
from audiobayes.jobs.options import Options, choice, methods, option, presets, time_span


@dataclass(kw_only=True)
class DenoiseOptions(Options):
    source: str = choice(
        ("auto", "speech", "music"),
        "what is to be kept; auto keeps voices and music",
        basic=True,
        picks_model=True,
    )
    speech: bool = option(False, "the same as the source speech", picks_model=True)
    noise: str = choice(
        ("auto", "white", "stationary", "varying"),
        "even hiss, any steady noise, or one whose level drifts (as auto assumes)",
        picks_model=True,
    )
    #: In Python it may be an array, at the recording's rate and level.
    noise_clip: Any = option(None, "a recording of the noise alone", "FILE", Path)
    noise_span: Any = option(
        None, "seconds of the input that hold only noise", "START:END", check=time_span, basic=True
    )
    max_reduction: float | None = options.max_reduction()
    restore: bool | None = option(
        None,
        "repair clicks and clipping everywhere, or nowhere (default: where they show)",
        basic=True,
    )
    preset: str = presets(
        untrained="uses no neural network",
        paper="is Dikmen and Cemgil's model as published",
        proper="is that model with priors under which its sampler converges",
    )
    method: str | None = methods("vb", "gibbs")

    def __post_init__(self) -> None:
        super().__post_init__()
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
        if self.preset == "default" and (self.source == "music" or self.noise != "varying"):
            self.preset = "untrained"
        if self.restore is None and (published or self.max_reduction == 0):
            self.restore = False
