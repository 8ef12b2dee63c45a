"""The paper's preset: group sparse NMF, with Chien and Hsieh's settings."""

from functools import partial

import numpy as np

from audiobayes.dsp.chunks import Chunk, Chunking
from audiobayes.dsp.spectra import Grid
from audiobayes.dsp.transforms import STFT
from audiobayes.inference import recipes
from audiobayes.inference.compiling.threads import tracing
from audiobayes.inference.posterior import Posterior
from audiobayes.inference.recipe import read
from audiobayes.inference.scope import Arrays, Model
from audiobayes.io.recording import Recording
from audiobayes.jobs.base import Carried, Fit, Output, Preset, Steps
from audiobayes.jobs.hpss import tuning
from audiobayes.jobs.hpss.options import HpssOptions
from audiobayes.jobs.hpss.splitting import Split, masked, music_of, unsplit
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
    with tracing():
        return np.array([at(each)[0]["output"] for each in centres])


class Paper(Preset):
    """In later chunks the first chain starts from the shared bases of the one before."""

    models = (scale_mixture,)

    def __init__(self, recording: Recording, options: HpssOptions) -> None:
        super().__init__(recording, options)
        hop = tuning.PAPER_WINDOW // 2
        self.grid = Grid.unpooled(STFT.hann(hop, tuning.PAPER_WINDOW), self.rate)
        self.length = -(-tuning.PAPER_SEGMENT_SECONDS * self.rate // hop) + 1
        sizes = tuple(self.length * count for count in tuning.PAPER_CHUNK_SEGMENTS)
        self.chunking = Chunking(hop, sizes, self.length // 2)

    @classmethod
    def models_for(cls, options: HpssOptions) -> tuple[Model, ...]:
        return (laplace,) if options.prior == "laplace" else (scale_mixture,)

    def process(self, chunk: Chunk) -> Steps[Output]:
        if not (music := music_of(chunk, self.grid)):
            return unsplit(chunk)
        frames = music.spectra.frames
        magnitudes = np.sqrt(music.power)
        magnitudes = magnitudes / magnitudes[music.observed].mean() + 1e-4
        data = segmented(magnitudes, music.observed, self.length, self.chunking.padded(frames))
        data = data._replace(hop_seconds=self.grid.hop_seconds, hertz=self.grid.hertz)

        (model,) = self.models_for(self.options)
        start = recipes.of(model).start(self.rng(chunk), data, shared=(yield Carried()))
        posterior = yield Fit(model, (data,), start)

        def by_frame(share: np.ndarray) -> np.ndarray:
            return share.swapaxes(1, 2).reshape(-1, share.shape[1])[:frames]

        def given(state: Arrays) -> tuple[np.ndarray, np.ndarray]:
            """The model has no phases, so its shares are read as those of Gaussian sources."""
            gain = by_frame(state["output"])
            return gain - by_frame(posterior.output()), gain * (1 - gain) * music.power

        means = posterior.chain_means
        shares = _at_means(posterior) if self.options.postprocess else means["output"]
        bases = means["A_r"][0] + 1e-9
        powers = (bases * means["S_r"][0][:, data.live].mean(1)[:, None]) ** 2
        modes = [by_frame(share) for share in shares] if posterior.info.modes else []
        split = Split(music, by_frame(posterior.pooled(shares)), powers, modes)
        output = masked(chunk, split, posterior, ("output",), given)
        if bases.shape != start["A_r"].shape:  # an edit has changed their number
            return output
        return output._replace(carry=bases / bases.mean(1, keepdims=True))
