"""Enhance a recording chunk by chunk: sort the channels, fit, filter, pick a microphone."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from audiobayes.channels import sort_channels
from audiobayes.chunks import Chunk, Chunking, Stems
from audiobayes.enhancing import filtering, setups
from audiobayes.enhancing.findings import Findings
from audiobayes.enhancing.front_end import Analysis, Spectra, analyse
from audiobayes.enhancing.microphones import hearing
from audiobayes.enhancing.options import Options
from audiobayes.options import removed_share
from audiobayes.panels import Lines, Panel, Timeline
from audiobayes.recording import Recording
from audiobayes.silence import sounding_samples
from audiobayes.transforms import HannSTFT
from audiobayes.worker import Worker

_WINDOW_SECONDS = 0.064
#: Each preset's hop as a share of the window, and its sizes of chunk in frames.
_FRAMING = {"default": (1 / 2, (64, 128, 256, 384, 512)), "paper": (160 / 1024, (256, 832, 1600))}
#: The held microphone gives way only to one whose merit is this much higher.
_SWITCH = np.log(5)
#: How much of the earlier chunks' evidence on the voice's level is kept, and the most it may add.
_MEMORY, _MOST_MAKEUP = 0.8, 8.0


class Enhancer(Worker):
    """Carries the choice of microphone and the voice's level between chunks.

    The noise bases start afresh, since with old ones any new noise is taken for the voice.
    """

    job = "enhance"

    def __init__(self, recording: Recording, options: Options) -> None:
        options.check_against(recording)
        self.options, count = options, recording.channels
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
        rate, peak = self.recording.rate, np.abs(chunk.audio).max() or 1.0
        audio = chunk.audio / peak
        sounding = np.array([sounding_samples(each[None], rate) for each in audio])
        offsets = audio.sum(1) / np.maximum(sounding.sum(1), 1)
        np.subtract(audio, offsets[:, None], out=audio, where=sounding)
        audio[np.maximum(audio.max(1), -audio.min(1)) < 1e-12] = 0  # what is left of a constant
        channels = sort_channels(audio, self.asked if self.asked is not None else self.held)
        used, removed = channels.used, np.zeros(audio.shape[1])
        gains = np.zeros((len(audio), self.transform.frames(audio.shape[1])))
        analysis = analyse(audio[used], self.transform, rate) if used else None
        if analysis:
            noise, gains[used] = self._noise(chunk, analysis, peak, used)
            removed = peak * self.transform.inverse(noise.T, audio.shape[1]).astype(np.float64)
        self.findings.add(chunk, channels, gains, self.held if analysis else None)
        if self.held in channels.dead and used:  # too short to choose by merit
            self.held = used[0]
        removed *= removed_share(self.options.max_reduction) * sounding.any(0)
        return {"voice": (chunk.audio[self.held] - removed)[None]}

    def _noise(
        self, chunk: Chunk, analysis: Analysis, peak: float, used: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (bins, frames) to take from the held microphone, and the used ones' gains."""
        spectra = analysis.spectra
        voice, noise = self._fitted(spectra, chunk)
        finish = filtering.as_published if self.as_published else filtering.spatially_filtered
        candidates = finish(spectra, voice, noise)
        place = self._choose(used, candidates.merits)
        mix, found = spectra.coefficients[place], candidates.voices[place]
        level = analysis.levels[place]
        if self.run.report:
            heard, rest = voice[place], noise[place]
            wiener = (heard * rest) ** 2 / (heard**2 + rest**2 + 1e-30)
            self.add_doubt(chunk, spectra.hertz, wiener.T, level * peak)
        makeup = 1.0 if self.as_published else self._makeup(mix, found, np.log(level * peak))
        removed = mix - makeup * found
        removed = removed * candidates.limited(place, removed)
        # Above the fitted band, each frame follows the mask of the octave below.
        kept, whole = (np.linalg.norm(x[len(x) // 2 :], axis=0) for x in (mix - removed, mix))
        above = analysis.above[place] * (1 - np.minimum(kept / (whole + 1e-20), 1))
        gains = hearing(spectra, noise, candidates, self.hop_seconds)
        return np.concatenate([removed * level, above]), gains

    def _fitted(self, spectra: Spectra, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The magnitudes of the voice and of the noise."""
        frames, sampled = spectra.live_frames.shape[1], self.run.method == "gibbs"
        prepare = setups.paper_setup if self.as_published else setups.default_setup
        setup, weight = prepare(spectra, self.chunking.padded(frames), self.rng(chunk), sampled)
        mean, weight = self.fit(setup, chunk).mean, weight[:, :, None]
        return mean["voice"][..., :frames] / weight, mean["noise"][..., :frames] / weight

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
