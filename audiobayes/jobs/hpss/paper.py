"""The paper's preset: group sparse NMF, with Chien and Hsieh's settings."""

from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.transforms import HannSTFT
from audiobayes.inference import recipes
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.scope import Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Analysis, Preset, Rendered
from audiobayes.jobs.hpss import tuning
from audiobayes.jobs.hpss.masking import masked, spectra_of, unsplit
from audiobayes.jobs.hpss.options import HpssOptions
from audiobayes.models.group_sparse_nmf import Segments, laplace, scale_mixture


def segmented(magnitudes: np.ndarray, live: np.ndarray, length: int, frames: int) -> Segments:
    """(frames, bins), padded to `frames` and cut into segments of `length`."""
    padded = np.pad(magnitudes, ((0, frames - len(live)), (0, 0))).astype(np.float32)
    cut = np.ascontiguousarray(padded.reshape(-1, length, padded.shape[1]).swapaxes(1, 2))
    return Segments(cut, np.pad(live, (0, frames - len(live))).reshape(-1, length))  # type: ignore[arg-type]


def mean_parts(means: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(chains, frames, bins) of rhythm and of harmony: products of each chain's mean factors."""
    rhythmic = np.einsum("cdn,cdlm->clmn", means["A_r"], means["S_r"], optimize=True)
    harmonic = means["S_h"].transpose(0, 2, 3, 1) @ means["A_h"].swapaxes(1, 2)
    shape = len(rhythmic), -1, rhythmic.shape[-1]
    return rhythmic.reshape(shape), harmonic.reshape(shape)


class Paper(Preset):
    """Later chunks start from the shared bases of the one before."""

    model, transform = scale_mixture, HannSTFT(tuning.PAPER_WINDOW // 2, tuning.PAPER_WINDOW)

    def __init__(self, recording: Recording, options: HpssOptions) -> None:
        super().__init__(recording, options)
        self.length = -(-tuning.PAPER_SEGMENT_SECONDS * self.rate // self.transform.hop) + 1
        sizes = tuple(self.length * count for count in tuning.PAPER_CHUNK_SEGMENTS)
        self.chunking = Chunking(self.transform.hop, sizes, self.length // 2)

    @classmethod
    def model_for(cls, options: HpssOptions) -> Model:
        return laplace if options.prior == "laplace" else scale_mixture

    def analyse(self, carry: np.ndarray | None, chunk: Chunk) -> Analysis:
        if not (spectra := spectra_of(chunk, self.transform, self.rate)):
            return Analysis()
        magnitudes, live = np.sqrt(spectra.power), spectra.live
        magnitudes = magnitudes / magnitudes[live].mean() + 1e-4
        data = segmented(magnitudes, live, self.length, self.chunking.padded(len(live)))
        start = recipes.of(self.model_for(self.options)).start(self.rng(chunk), data, shared=carry)
        return Analysis((data,), start, (spectra, data.live, start["A_r"].shape))

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return unsplit(chunk, carry)
        (spectra, live, usual), means = view, posterior.chain_means
        bases = means["A_r"][0] + 1e-9
        powers = (bases * means["S_r"][0][:, live].mean(1)[:, None]) ** 2
        carry = bases / bases.mean(1, keepdims=True) if bases.shape == usual else carry
        parts = (part[:, : len(spectra.live)].astype(np.float64) ** 2 for part in mean_parts(means))
        rhythmic, harmonic = parts
        share = (rhythmic / (rhythmic + harmonic + 1e-30)).mean(0).astype(np.float32)
        return masked(chunk, spectra, share, carry, (self.transform.frequencies(self.rate), powers))
