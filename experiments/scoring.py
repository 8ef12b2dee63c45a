"""The score of each job."""

import fast_bss_eval
import numpy as np

from audiobayes.experiments.scenes.cases import Case, Piece
from audiobayes.samples import snr_db


def sdr(truth: np.ndarray, estimate: np.ndarray) -> float:
    """BSS Eval's, in dB. For (sources, samples), the mean under the best pairing."""
    both = (np.atleast_2d(each).astype(float) for each in (truth, estimate))
    return float(fast_bss_eval.sdr(*both, clamp_db=60).mean())


def stems_snr(case: Case, harmonic: np.ndarray) -> float:
    """The mean of the two stems, in dB."""
    return (snr_db(case.truth, harmonic) + snr_db(case.mix - case.truth, case.mix - harmonic)) / 2


def frame_f(piece: Piece, times: np.ndarray, pitches: list[np.ndarray]) -> float:
    """Within half a semitone."""
    import mir_eval  # the tests do without it

    pitches = mir_eval.multipitch.resample_multipitch(times, pitches, piece.times)
    rates = mir_eval.multipitch.metrics(piece.times, piece.pitches, piece.times, pitches)[:2]
    return mir_eval.util.f_measure(*rates)
