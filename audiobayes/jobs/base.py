"""The shape of every job: presets that analyse and render chunks, and findings that add up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from audiobayes import model_files
from audiobayes.dsp.chunks import Chunk, Chunking, Stems
from audiobayes.errors import require_choice
from audiobayes.inference import recipes
from audiobayes.inference.fitting import PLAIN_METHODS, CustomModel, Posterior, Settings
from audiobayes.inference.scope import Arrays, Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.options import Options, checked_outputs
from audiobayes.report.panels import Panel, Passage, Spectrogram


class Analysis(NamedTuple):
    #: The model's arguments. There are none if the chunk holds nothing to fit.
    data: tuple[Any, ...] = ()
    #: Values for its sites, if the preset knows better ones than the recipe.
    start: Mapping[str, Any] | None = None
    #: Whatever else `render` needs of the chunk.
    view: Any = None
    #: Its stock model, if that differs among chunks, and that model's frames in a hop of theirs.
    model: Model | None = None
    frames_per_hop: int = 1
    #: The share of the job's iterations that this fit takes.
    effort: float = 1.0
    #: The sites that only the job's other models have, so that `keep` passes over them.
    others: tuple[str, ...] = ()
    #: A fit that set its prior. A result lists that one's sites too, and for an edit its plan.
    before: Posterior | None = None


class Rendered(NamedTuple):
    stems: Stems
    #: What the next chunk gets.
    carry: Any = None
    #: What the job's findings get.
    facts: Any = None
    #: `vary(a draw of the preset's drawn outputs, rng)` gives how that draw's stems deviate from
    #: these, or for a job with no stems, its facts. None if they are certain.
    vary: Callable[[Arrays, np.random.Generator], Any] | None = None


class Preset(ABC):
    """One way to do a job. Only `__init__` may read the whole recording, or set attributes."""

    chunking: Chunking
    #: The usual stock model. Its recipe gives the preset's methods.
    model: ClassVar[Model]
    #: What the first chunk gets.
    carry: Any = None
    #: Whether `analyse` reads the carry, and whether `render` does. What does not read it is done
    #: for several chunks at once.
    in_turn = renders_in_turn = False
    #: The outputs that `Rendered.vary` gets. With none, it gets the latent sites.
    drawn: tuple[str, ...] = ("output",)
    #: Whether those must come from the first chain, since each chain orders them its own way.
    one_chain = False
    #: How many samples each channel is behind, if the chunks are to be aligned first.
    lags: np.ndarray | None = None
    #: Whether its stems have the input's channels, each of which must then get its own clock back.
    keeps_clocks = False

    def __init__(self, recording: Recording, options: Any) -> None:
        self.rate, self.options = recording.rate, options

    @classmethod
    def model_for(cls, options: Any) -> Model:
        return cls.model

    @classmethod
    def printed(cls, options: Any) -> Model:
        """What `audiobayes model` prints: one function for all the models that a run may use."""
        return cls.model_for(options)

    def rng(self, chunk: Chunk) -> np.random.Generator:
        return np.random.default_rng([self.options.settings.seed, chunk.index])

    def heard(self, posterior: Posterior) -> Posterior:
        """The part of a fit that makes the outputs and their draws."""
        return posterior

    @abstractmethod
    def analyse(self, carry: Any, chunk: Chunk) -> Analysis: ...

    def further(self, view: Any, posterior: Posterior) -> Analysis:
        """If a chunk takes several fits, the next. With no data, its view goes to `render`."""
        return Analysis(view=view)

    @abstractmethod
    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        """There is no posterior if the analysis gave no data."""


class Judgement(NamedTuple):
    good: bool
    advice: str


class Findings:
    """Gathers, chunk by chunk, all that a run says and writes beside its stems."""

    #: The warning if no chunk was fitted, and what a report then advises.
    nothing_fitted, idle_advice = "", "Give a longer recording, or one with sound in it."
    #: In a report, a passage is doubtful if its expected error passes this share of this sound.
    error_limit: tuple[str, float] | None = None

    def __init__(self, recording: Recording, preset: Any) -> None:
        self.recording, self.preset, self.options = recording, preset, preset.options
        self.hop_seconds = preset.chunking.hop / recording.rate
        self.expected_error = Spectrogram(recording.seconds, recording.rate, self.hop_seconds)

    @property
    def lags(self) -> list[float]:
        """The preset's, in seconds."""
        lags = np.zeros(self.recording.channels) if self.preset.lags is None else self.preset.lags
        return [round(lag / self.recording.rate, 5) for lag in lags.tolist()]

    def add(self, chunk: Chunk, facts: Any) -> None:
        pass

    def add_error(
        self, chunk: Chunk, hertz: np.ndarray, variance: np.ndarray, scale: float
    ) -> None:
        """For a report. `variance` is (the chunk's frames, hertz), of the audio over `scale`."""
        own = variance[chunk.own_frames] * np.float64(scale) * scale
        times = (chunk.first_own_frame + np.arange(len(own))) * self.hop_seconds
        self.expected_error.add_power(times, hertz, own)

    def error_panel(self, top: float) -> Panel:
        """`top` is the level of the input's loudest cell, in dB."""
        caption = (
            "The squared error that the fit expects in the output, on the input's scale. "
            "Listen where it is bright. It takes the model as true, so real errors are larger."
        )
        return self.expected_error.picture("Expected error", caption, top)

    def as_dict(self) -> dict[str, Any]:
        """The summary's `findings`."""
        return {}

    def lines(self, found: dict[str, Any]) -> list[str]:
        """`as_dict` in plain words."""
        return []

    def warnings(self) -> list[str]:
        return []

    def headline(self, found: dict[str, Any]) -> str:
        """For a report: what was done to the sound."""
        return "The recording was processed."

    def advice(self, found: dict[str, Any], doubtful: bool) -> list[str]:
        """For a report: the flags to try. The one most likely to help comes first."""
        return []

    def passages(self) -> list[Passage]:
        """For a report: those that the job itself knows to be doubtful."""
        return []

    @property
    def heard_channels(self) -> list[int]:
        """For a report: the input's channels that are played beside the outputs."""
        return [0, 1][: self.recording.channels]

    def shortfall(self, found: dict[str, Any]) -> str:
        """A report's headline, if the job did not do what it is for, however well the fit went."""
        return ""

    def judgement(self, found: dict[str, Any]) -> Judgement | None:
        """What a user is told where one short chain, which is the default, cannot be judged."""
        return None

    def played(self, span: tuple[int, int]) -> dict[str, np.ndarray]:
        """For a report, by name: these samples of any results that are not sound, as sound."""
        return {}

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        """The files beside the stems: the lines of each text, or its bytes."""
        return {}

    def panels(self) -> list[Panel]:
        return []


@dataclass(frozen=True)
class Job:
    name: str
    presets: Mapping[str, type[Preset]]
    options: type[Options] = Options
    findings: type[Findings] = Findings
    #: All that it may write beside the summary and the report, with audio as WAV.
    files: tuple[str, ...] = ()
    #: `result(stems, findings, **the fields that all share)` is what its Python function returns.
    result: Callable[..., Any] = lambda stems, findings, **shared: (stems, shared["summary"])
    #: The attributes of that result which `draws` varies; and any tables that hold them.
    drawn: tuple[str, ...] = ()
    drawn_tables: tuple[str, ...] = ()
    #: The file that `--to` writes, if one stands out.
    main: str = ""
    #: `first(options)` is another job whose one stem this one works on, or None.
    first: Callable[[Any], "Job | None"] = lambda options: None
    #: `preset_for(preset, a user's model)`, where a released model belongs to another preset now.
    preset_for: Callable[[str, Model], str] = lambda preset, model: preset

    def configure(self, preset: str = "default", model: Any = None, **given: Any) -> Options:
        """Check the keywords of the job's function, and fill in their defaults."""
        require_choice("preset", preset, tuple(self.presets))
        loaded = None if model is None else model_files.load(model)
        preset = self.preset_for(preset, loaded[0]) if loaded else preset
        usual = recipes.find(self.presets[preset].model)
        methods, thorough = (usual.methods, usual.thorough) if usual else (PLAIN_METHODS, 0)
        shared = {
            each.name: given.pop(each.name) for each in fields(Settings) if each.name in given
        }
        settings = Settings.checked(methods, **shared, thorough=thorough)
        given |= checked_outputs(
            **{k: given[k] for k in ("draws", "keep", "postprocess") if k in given}
        )
        options = self.options(preset=preset, settings=settings, **given)
        stock = self.presets[preset].model_for(options)
        if loaded or not usual:
            options.custom = CustomModel(*loaded or model_files.load(stock), recipes.find(stock))
        return options
