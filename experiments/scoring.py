"""The score of each job."""

from typing import Any

import fast_bss_eval
import numpy as np
from scipy import signal

from audiobayes.experiments.scenes.cases import Case, Piece
from audiobayes.jobs.pitch.scales import to_hertz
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


def note_f(truth: Any, found: Any) -> float:
    """Onsets within 50 ms, whatever the offsets. A note leads with its onset, offset and key."""
    import mir_eval

    tables = (np.array([note[:3] for note in notes]).reshape(-1, 3) for notes in (truth, found))
    parts = (part for table in tables for part in (table[:, :2], to_hertz(table[:, 2])))
    return mir_eval.transcription.precision_recall_f1_overlap(*parts, offset_ratio=None)[2]


def speech_scores(case: Case, found: np.ndarray) -> list[float]:
    """SNR in dB, PESQ and STOI. PESQ is narrow-band for a case at 8 kHz."""
    from pesq import pesq
    from pystoi import stoi

    rate, band = (8000, "nb") if case.rate == 8000 else (16000, "wb")
    heard = pesq(
        rate, *(signal.resample_poly(x, rate, case.rate) for x in (case.truth, found)), band
    )
    return [snr_db(case.truth, found), heard, stoi(case.truth, found, case.rate)]
