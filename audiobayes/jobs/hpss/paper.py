"""The paper's preset: group sparse NMF, with Chien and Hsieh's settings."""

from functools import partial
from typing import Any

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.transforms import HannSTFT
from audiobayes.inference import recipes
from audiobayes.inference.diagnostics import R_HAT_LIMIT
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipe import read
from audiobayes.inference.scope import Arrays, Model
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


def _at_means(posterior: Posterior) -> np.ndarray:
    """As published, the output at each chain's mean factors, and not its own mean."""
    means, state = posterior.chain_means, posterior.state
    if not posterior.chain_variances:
        return means["output"]
    at = partial(read, posterior.recipe.sampler, posterior.plan.model, posterior.data)
    chains = range(len(means["output"]))
    centres = ({s: means[s][n] if s in means else state[s] for s in state} for n in chains)
    return np.array([at(each)[0]["output"] for each in centres])


class Paper(Preset):
    """In later chunks the first chain starts from the shared bases of the one before."""

    model, transform = scale_mixture, HannSTFT(tuning.PAPER_WINDOW // 2, tuning.PAPER_WINDOW)
    in_turn = True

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
        data = data._replace(hertz=self.transform.frequencies(self.rate))
        start = recipes.of(self.model_for(self.options)).start(self.rng(chunk), data, shared=carry)
        return Analysis((data,), start, (spectra, data.live, start["A_r"].shape))

    def render(self, carry: Any, chunk: Chunk, view: Any, posterior: Posterior | None) -> Rendered:
        if not posterior:
            return unsplit(chunk, carry)
        (spectra, live, usual), means = view, posterior.chain_means
        bases = means["A_r"][0] + 1e-9
        powers = (bases * means["S_r"][0][:, live].mean(1)[:, None]) ** 2
        carry = bases / bases.mean(1, keepdims=True) if bases.shape == usual else carry

        def by_frame(share: np.ndarray) -> np.ndarray:
            return share.swapaxes(1, 2).reshape(-1, share.shape[1])[: len(spectra.live)]

        def given(drawn: Arrays) -> tuple[np.ndarray, np.ndarray]:
            """The model has no phases, so its shares are read as those of Gaussian sources."""
            gain = by_frame(drawn["output"])
            return gain - by_frame(posterior.output()), gain * (1 - gain) * spectra.power

        shares = _at_means(posterior) if self.options.postprocess else means["output"]
        found = self.transform.frequencies(self.rate), powers
        apart = (posterior.info.output_r_hat or 0) >= R_HAT_LIMIT
        splits = [by_frame(share) for share in shares if apart]
        return masked(chunk, spectra, by_frame(shares.mean(0)), given, carry, found, splits)
