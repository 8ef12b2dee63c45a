"""Separate a recording: survey it once, then fit it chunk by chunk."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from audiobayes.channels import Channels
from audiobayes.chunks import Chunk, Stems
from audiobayes.panels import Panel
from audiobayes.recording import Recording
from audiobayes.separating.options import Options
from audiobayes.separating.passes import TwoPasses
from audiobayes.separating.published import SpatialNmf
from audiobayes.separating.survey import Survey, excerpts, separable, survey
from audiobayes.separating.whereabouts import Whereabouts
from audiobayes.silence import Sound
from audiobayes.worker import Worker


def _heard_at(
    channel: int, audio: np.ndarray, images: np.ndarray, sound: Sound, channels: Channels
) -> np.ndarray | float:
    """The sources in a channel's `audio`. A dead one has none, and a copy has its original's."""
    twin = channels.copies.get(channel, channel)
    if twin not in channels.used:
        return 0.0
    mix = sound.audio[channels.used.index(twin)]
    gain = sound.scale if twin == channel else mix @ audio / (mix @ mix + 1e-20)
    return images[:, channels.used.index(twin)] * np.float64(gain)


class Separator(Worker):
    """Each source is tied to the direction that the survey gave it, which keeps their order."""

    job = "separate"

    def __init__(self, recording: Recording, options: Options) -> None:
        options.check_against(recording)
        self.options, rate = options, recording.rate
        self.preset = (
            TwoPasses(rate, recording.channels)
            if options.run.preset == "default"
            else SpatialNmf(rate, options.stock_model)
        )
        super().__init__(recording, options.run, self.preset.transform.hop)
        audio = excerpts(recording)
        self.survey = (
            None if audio is None else survey(audio, rate, options.positions, options.sources)
        )
        self.count = options.sources or (self.survey.counted if self.survey else 1)
        self.whereabouts = Whereabouts(
            self.survey, self.count, options.run.seed, recording.channels
        )
        self.order = np.arange(self.count)
        self.log_energies = np.full(self.count, -np.inf)

    @property
    def references(self) -> list[int]:
        """The channels at which the sources are heard."""
        if self.options.reference == "all":
            return list(range(self.recording.channels))
        asked = int(self.options.reference or 1) - 1
        dead = self.survey and asked in self.survey.channels.dead
        return [self.survey.channels.used[0] if self.survey and dead else asked]

    def stems(self) -> Iterator[Stems]:
        return self.preset.chunking.stream(self.recording, self._separate)

    def _separate(self, chunk: Chunk) -> Stems:
        heard, found = chunk.audio[self.references], self.survey
        sources, shares = np.zeros((self.count, *heard.shape)), np.eye(self.count)[0]
        sound = found and separable(chunk.audio[found.channels.used], self.recording.rate)
        if found and sound and len(found.delays):
            images = self._images(chunk, sound, found) * sound.sounding
            energies = (images.astype(float) ** 2).sum((1, 2)) + 1e-30
            logs = np.log(energies) + 2 * np.log(sound.scale)
            self.log_energies = np.logaddexp(self.log_energies, logs)
            shares = energies / energies.sum()
            for place, channel in enumerate(self.references):
                sources[:, place] = _heard_at(channel, heard[place], images, sound, found.channels)
            self._note_doubt(chunk, images[:, 0], sound.scale)
        # What no source accounts for, such as an offset, is shared out so that they add up.
        sources += shares[:, None, None] * (heard - sources.sum(0))
        return {f"source{number}": each for number, each in enumerate(sources, 1)}

    def _images(self, chunk: Chunk, sound: Sound, found: Survey) -> np.ndarray:
        """(sources, used microphones, samples)"""
        fit, rng = partial(self.fit, chunk=chunk), self.rng(chunk)
        first = not np.isfinite(self.log_energies).any()
        if isinstance(self.preset, SpatialNmf) and found.compass:
            compass = found.compass
            images, maps = self.preset.separate(
                sound.audio, compass.geometry, compass.units, self.count, fit, rng
            )
            responses = maps[:, None]
        else:
            images = direct = sound.audio[None]
            if self.count > 1 and isinstance(self.preset, TwoPasses):
                seed = int(rng.integers(2**31))
                images, direct = self.preset.separate(
                    sound.audio, found.delays, found.spacings, fit, seed
                )
            responses = self.whereabouts.responses(direct, self.recording.rate)
            # A source may be silent in one chunk of several, so then the survey's order stands.
            first &= chunk.own_frames.stop is None and not chunk.index
        if first:
            self.order = self.whereabouts.sorted_by(responses)
        self.whereabouts.add(responses[self.order])
        return images[self.order]

    def _note_doubt(self, chunk: Chunk, images: np.ndarray, scale: float) -> None:
        """The variance that a one-channel Wiener estimate would have, summed over the sources."""
        if self.run.report:
            transform = self.preset.transform
            powers = np.abs(transform.forward(images)) ** 2
            variance = (powers * (1 - powers / (powers.sum(0) + 1e-20))).sum(0)
            self.add_doubt(chunk, transform.frequencies(self.recording.rate), variance, scale)

    @property
    def shares(self) -> np.ndarray:
        if not np.isfinite(self.log_energies).any():
            return np.eye(self.count)[0]
        return np.exp(self.log_energies - np.logaddexp.reduce(self.log_energies))

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        return self.whereabouts.rows(self.shares, bootstrapped=self.run.preset == "default")

    def tables(self) -> dict[str, Iterable[str] | bytes]:
        rows = self._rows
        lines = (
            ",".join("" if cell is None else str(cell) for cell in row.values()) for row in rows
        )
        return {"directions.csv": [",".join(rows[0]), *lines]}

    def panels(self) -> list[Panel]:
        return self.whereabouts.panels()

    def settings(self) -> dict[str, Any]:
        return self.options.settings()

    def found(self) -> dict[str, Any]:
        return {
            "sources": self._rows,
            "counted": self.survey.counted if self.survey else None,
            "reference": [channel + 1 for channel in self.references],
            "ambiguity": self.whereabouts.ambiguity,
        }

    def warnings(self) -> list[str]:
        if not (found := self.survey):
            return [
                "The recording is silent or too short to separate, so source 1 holds all of it."
            ]
        channels, warnings = found.channels, list(found.warnings)
        warnings += [f"Channel {m + 1} is dead, and is left out." for m in channels.dead]
        warnings += [
            f"Channel {m + 1} duplicates {twin + 1}, and is left out."
            for m, twin in channels.copies.items()
        ]
        if self.options.reference != "all" and self.references != [
            int(self.options.reference or 1) - 1
        ]:
            warnings.append(
                f"The sources are given at microphone {self.references[0] + 1} instead."
            )
        if len(channels.used) < 2:
            warnings.append(
                "One working channel tells no directions, so source 1 holds everything."
            )
        elif found.counted < self.count:
            warnings.append(
                f"There seem to be fewer sources than the {self.count} asked for: {found.counted} "
                "stood out. The rest may be echoes, noise or parts of another."
            )
        return warnings


def describe(findings: dict[str, Any]) -> list[str]:
    lines = []
    for row in findings["sources"]:
        place = "no direction"
        if row["azimuth"] is not None:
            place = f"azimuth {row['azimuth']:.0f} and elevation {row['elevation']:.0f} degrees"
        elif delays := [
            f"{v:.2f}" for k, v in row.items() if k.startswith("delay") and v is not None
        ]:
            place = f"delays of {', '.join(delays)} ms"
        lines.append(f"Source {row['source']}: {place}, {row['share']:.0%} of the energy.")
    return [*lines, *filter(None, [findings["ambiguity"]])]
