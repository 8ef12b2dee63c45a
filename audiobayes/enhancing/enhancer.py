"""Enhance a recording chunk by chunk: sort the channels, fit, filter, pick a microphone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from audiobayes.channels import sort_channels
from audiobayes.chunks import Chunk, Chunking, Stems
from audiobayes.enhancing import filtering, setups
from audiobayes.enhancing.findings import Findings
from audiobayes.enhancing.microphones import hearing
from audiobayes.errors import AudioBayesError
from audiobayes.options import (
    Run,
    RunDefaults,
    removed_share,
    resolve_max_reduction,
    resolve_run,
    whole_number,
)
from audiobayes.panels import Lines, Panel, Timeline
from audiobayes.recording import Recording
from audiobayes.silence import sounding_samples
from audiobayes.transforms import HannSTFT
from audiobayes.worker import Worker

MOST_MICROPHONES = 16
_RUNS: RunDefaults = {
    "default": {"vb": (1, 60), "gibbs": (2, 100)},
    "paper": {"vb": (1, 200), "gibbs": (2, 100)},
}
_WINDOW_SECONDS, _HIGHEST_HZ = 0.064, 8000
#: Each preset's hop as a share of the window, and its sizes of chunk in frames.
_FRAMING = {"default": (1 / 2, (64, 128, 256, 384, 512)), "paper": (160 / 1024, (256, 832, 1600))}
_FEWEST_SECONDS = 0.25
_EMPTY_FRAME, _EMPTY_BIN = 1e-4, 1e-3
#: The held microphone gives way only to one whose merit is this much higher.
_SWITCH = np.log(5)
#: How much of the earlier chunks' evidence on the voice's level is kept, and the most it may add.
_MEMORY, _MOST_MAKEUP = 0.8, 8.0


@dataclass(frozen=True)
class Options:
    run: Run
    #: Counted from 1.
    reference: int | None
    max_reduction: float | None


def resolve_options(
    *, reference: int | None = None, max_reduction: float | None = None, **run_options: Any
) -> Options:
    if reference is not None:
        reference = whole_number("reference", reference, 1, MOST_MICROPHONES)
    return Options(
        resolve_run(_RUNS, **run_options), reference, resolve_max_reduction(max_reduction)
    )


class Enhancer(Worker):
    """Carries the choice of microphone and the voice's level between chunks.

    The noise bases start afresh, since with old ones any new noise is taken for the voice.
    """

    job = "enhance"

    def __init__(self, recording: Recording, options: Options) -> None:
        count = recording.channels
        if count > MOST_MICROPHONES:
            raise AudioBayesError(
                f"The input has {count} channels, and enhance takes {MOST_MICROPHONES}. Drop some; "
                "or, if it is an array of (samples, channels), pass its transpose."
            )
        if (options.reference or 0) > count:
            raise AudioBayesError(
                f"There is no microphone {options.reference}. Choose a reference from 1 to {count}."
            )
        self.options = options
        self.as_published = options.run.preset == "paper"
        share, sizes = _FRAMING[options.run.preset]
        self.transform = HannSTFT.sized(_WINDOW_SECONDS, share, recording.rate)
        super().__init__(recording, options.run, self.transform.hop)
        self.chunking = Chunking(self.transform.hop, sizes, round(1 / self.hop_seconds))
        self.findings = Findings(count, self.hop_seconds)
        self.asked = options.reference - 1 if options.reference else None
        self.held = self.asked or 0
        #: For each microphone, log Σ Re(x y*) and log Σ |y|², for its input x and voice y.
        self.log_sums = np.full((count, 2), -np.inf)

    def stems(self) -> Iterator[Stems]:
        return self.chunking.stream(self.recording, self._enhance)

    def _enhance(self, chunk: Chunk) -> Stems:
        peak = np.abs(chunk.audio).max() or 1.0
        audio = chunk.audio / peak
        sounding = np.array([sounding_samples(each[None], self.recording.rate) for each in audio])
        audio -= sounding * (audio.sum(1) / np.maximum(sounding.sum(1), 1))[:, None]
        audio[np.abs(audio).max(1) < 1e-12] = 0  # what is left of a constant
        channels = sort_channels(audio, self.asked if self.asked is not None else self.held)
        gains = np.zeros((len(audio), self.transform.frames(audio.shape[1])))
        removed = self._noise(chunk, audio, peak, channels.used, gains) if channels.used else None
        self.findings.add(chunk, channels, gains, None if removed is None else self.held)
        if self.held in channels.dead and channels.used:  # too short to choose by merit
            self.held = channels.used[0]
        heard = chunk.audio[self.held]
        if removed is not None:
            heard = heard - removed_share(self.options.max_reduction) * removed * sounding.any(0)
        return {"voice": heard[None]}

    def _noise(
        self, chunk: Chunk, audio: np.ndarray, peak: float, used: list[int], gains: np.ndarray
    ) -> np.ndarray | None:
        """What to take from the held microphone, or None if too little sounds. Fills in `gains`."""
        whole = self.transform.forward(audio[used]).transpose(0, 2, 1)
        hertz = self.transform.frequencies(self.recording.rate)
        bins = int((hertz <= _HIGHEST_HZ).sum())
        frame_levels = np.abs(whole[:, :bins]).mean(1)
        live_frames = frame_levels > _EMPTY_FRAME * frame_levels.mean(1, keepdims=True)
        if live_frames.any(0).sum() * self.hop_seconds < _FEWEST_SECONDS:
            return None
        levels = frame_levels.sum(1) / live_frames.sum(1, dtype=np.float32)
        band = np.ascontiguousarray(whole[:, :bins] / levels[:, None, None])
        bin_levels = np.abs(band).mean((0, 2))
        spectra = setups.Spectra(
            band, hertz[:bins], live_frames, bin_levels > _EMPTY_BIN * bin_levels.mean()
        )
        candidates, gains[used], voice, noise = self._candidates(spectra, chunk)

        place = self._choose(used, candidates.merits)
        if self.run.report:
            heard, rest = voice[place], noise[place]
            wiener = (heard * rest) ** 2 / (heard**2 + rest**2 + 1e-30)
            self.add_doubt(chunk, spectra.hertz, wiener.T, levels[place] * peak)
        makeup = 1.0
        if not self.as_published:
            makeup = self._makeup(
                band[place], candidates.voices[place], np.log(levels[place] * peak)
            )
        removed = band[place] - makeup * candidates.voices[place]
        share = candidates.limited(place, removed)
        # Above the fitted band, each frame follows the mask of the octave below.
        top = slice(bins // 2, bins)
        kept = np.sqrt((np.abs(band[place, top] - share[top] * removed[top]) ** 2).sum(0))
        kept /= np.sqrt((np.abs(band[place, top]) ** 2).sum(0)) + 1e-20
        above = whole[place, bins:] * (1 - np.minimum(kept, 1))
        spectrum = np.concatenate([share * removed * levels[place], above])
        return peak * self.transform.inverse(spectrum.T, audio.shape[1]).astype(np.float64)

    def _candidates(
        self, spectra: setups.Spectra, chunk: Chunk
    ) -> tuple[filtering.Candidates, np.ndarray, np.ndarray, np.ndarray]:
        """The voice at each microphone, their gains, and the fitted voice and noise."""
        run, frames = self.options.run, spectra.live_frames.shape[1]
        prepare = setups.paper_setup if self.as_published else setups.default_setup
        rng = np.random.default_rng([run.seed, chunk.index])
        setup, weight = prepare(spectra, self.chunking.padded(frames), rng, run.method == "gibbs")
        fitted = self.fit(setup, chunk)
        voice, noise = (
            fitted.mean[n][..., :frames] / weight[:, :, None] for n in ("voice", "noise")
        )
        finish = filtering.as_published if self.as_published else filtering.spatially_filtered
        candidates = finish(spectra, voice, noise)
        return candidates, hearing(spectra, noise, candidates, self.hop_seconds), voice, noise

    def _choose(self, used: list[int], merits: np.ndarray) -> int:
        """Update the held microphone, and return its place among those used."""
        settled = len(self.evidence) > 1 and self.held in used
        if self.asked is not None and self.asked in used:
            self.held = self.asked
        elif not settled or merits.max() > merits[used.index(self.held)] + _SWITCH:
            self.held = used[merits.argmax()]
        return used.index(self.held)

    def _makeup(self, mix: np.ndarray, voice: np.ndarray, log_scale: float) -> float:
        """The gain that fits the voice to its microphone, as the filters leave it too quiet."""
        sums = np.maximum([np.vdot(voice, mix).real, np.vdot(voice, voice).real], 1e-30)
        earlier = self.log_sums[self.held] + np.log(_MEMORY)
        self.log_sums[self.held] = np.logaddexp(earlier, np.log(sums) + 2 * log_scale)
        return float(min(np.exp(np.subtract(*self.log_sums[self.held])), _MOST_MAKEUP))

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        return {"gains.csv": self.findings.csv_lines()}

    def panels(self) -> list[Panel]:
        gains, seconds = self.findings.gains, self.recording.seconds
        timeline = Timeline(seconds, len(gains), 2 * seconds / gains.shape[1])
        timeline.add(self.findings.times, gains.T)
        series = {f"microphone {number}": row for number, row in enumerate(timeline.means, 1)}
        caption = "How well each microphone hears the voice. The best at each time has 1."
        return [Lines("Microphone gains", caption, timeline.edges[:-1], series, "seconds", "gain")]

    def settings(self) -> dict[str, Any]:
        return {"reference": self.options.reference, "max_reduction": self.options.max_reduction}

    def found(self) -> dict[str, Any]:
        return self.findings.as_dict()

    def warnings(self) -> list[str]:
        asked, warnings = self.options.reference, []
        if not self.evidence:
            warnings.append("The recording is silent or too short to tell a voice from noise.")
        if asked and any(each["microphone"] != asked for each in self.findings.reference):
            warnings.append(f"Another microphone stands in where {asked} is dead.")
        return warnings
