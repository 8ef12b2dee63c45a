"""The tuned numbers of `denoise`. Those of the hum tracker are at the top of `dsp/hum.py`.

Unless a note says otherwise, each was set by search on the benchmark's cases and on other mixtures
of the same recordings.
"""

from typing import NamedTuple

# The front end
#: The ear resolves no fine detail above so many Hz, so there this many bins are pooled.
FINE_HZ, POOLED_BINS = 8000, 8
#: The bins of the MDCT, as in the paper.
PAPER_BINS = 512
#: The sizes of a chunk, and the overlap of two, in frames.
CHUNK_FRAMES, OVERLAP_FRAMES = (64, 128, 256, 384, 512), 32
#: A frame or a bin under this share of the mean power is unobserved. Digital silence and the band
#: above a low-pass filter say nothing about the noise, and would drag its estimate down.
EMPTY_FRAME, EMPTY_BIN = 1e-7, 1e-9
#: With fewer live frames or bins than this, noise cannot be told from the rest.
FEWEST_FRAMES, FEWEST_BINS = 8, 4
#: Over so many frames, a bin holds a tone if its lowest tenth has this share of its median power.
#: By the exponential distribution, noise has 0.15.
FEWEST_TONE_FRAMES, TONE_STEADINESS = 30, 0.5


class NoisePriors(NamedTuple):
    """How boldly the untrained model claims sound for the noise."""

    time_coupling: float
    frequency_coupling: float
    #: The source's anchor: its strength, and its extra strength below `RUMBLE_HZ`.
    pull: float
    rumble_pull: float
    #: Per frame and kHz, and per bin: both chains keep pace with their likelihoods.
    spectrum_stiffness: float
    level_stiffness: float
    #: The median filter of the starting spectrum, in bins.
    start_width: int
    #: See `models.gamma_mrf.Beliefs`.
    penalty: float
    #: Blind, where the spectrum's anchor rests, as a share of the floor. It keeps it from sinking.
    blind_power: float = 1e-4


#: A stiff noise spectrum cannot take in held notes or a steady bass. Under tighter couplings any
#: noise makes the field too rough, so over a long run of the sampler the noise sinks.
CAREFUL = NoisePriors(0.3, 1.2, 0.13, 0.0, 8.0, 10.0, start_width=9, penalty=0.35, blind_power=0.03)
#: A voice holds no note for long, so whatever is steady is noise.
SPEECH = NoisePriors(0.3, 1.0, 0.12, 0.35, 0.3, 6.0, start_width=3, penalty=0.35)
#: Where the source's anchor rests, as a share of the noise, and the top of rumble.
REST, RUMBLE_HZ = 0.02, 40
#: The noise's level drifts in this many bands, spaced evenly below so many Hz and by octaves above.
LEVEL_BANDS, LEVEL_BEND_HZ = 4, 300
#: Blind, the spectrum's anchor is worth so many frames.
BLIND_FRAMES = 0.01
#: A filter's cliff has its foot at this share of the floor, and loosens the spectrum this much.
CLIFF_FOOT, CLIFF_LOOSENING = 0.01, 1e-3
#: The spectrum's coupling under a sample of noise that is as long as the chunk.
SAMPLE_COUPLING = 10

# The default model's anchors
#: Channels share one gain if their magnitudes correlate at least this much. Chosen by hand.
ALIKE = 0.5
#: Rumble is sought if music is expected to have this share of the lowest band.
RUMBLE_KEPT = 0.2
#: The say of the second network in a voice's log odds. It counts as differing by at most so much,
#: since it takes a scream for noise.
SECOND_SAY, MOST_GAP = 0.7, 2.5
#: Log odds above 8 kHz lead those of so many bands under it by at most this, or hiss pumps.
UNDER_TREBLE, TREBLE_LEAD = 8, 2.5
#: A band there holds hiss if its lowest tenth has this share of its median power.
STEADY_TREBLE = 0.6
#: The frames of a moment, and those on either side of a frame that are near it.
MOMENT_FRAMES, NEAR_FRAMES = 24, 200
#: Half a second on either side of a word belongs to it.
BESIDE_WORD_FRAMES = 31
#: In a pause, voice and music have under this share of the loudness. Its noise may swell so much.
IN_PAUSE, NOISE_SWELL = 0.3, 3.0
#: Between these shares of its power above that, a frame ceases to lose these log odds of music.
NEW_SOUND, KNOWN_NOISE_ODDS = (0.03, 0.1), 10.0
#: The background is first taken to be this share of the lowest mean noise of so many frames,
#: or of its median over so many bands.
BACKGROUND_SHARE, BACKGROUND_FRAMES, BACKGROUND_BANDS = 0.5, 31, 9
#: This share of a noise sample's power is taken to be in every cell, though this share of any cell
#: may still be speech.
SURELY_NOISE, MAYBE_SPEECH = 0.7, 0.02

# The guard
#: A patch of (frames, bins) lies on the floor if its power is under this multiple of the noise's.
#: In pooled bins the noise is fitted closer to the power, so they get the second multiple.
PATCH, ON_FLOOR, POOLED_ON_FLOOR = (4, 16), 1.3, 1.12
#: A bin under this share of the mean power is too faint to vouch for the others.
FAINT_BIN = 1e-5
#: Trust rises from 0 to 1 as the band at this quantile has these shares of patches on the floor.
EXPOSED_QUANTILE, EXPOSED = 0.85, (0.3, 0.5)
#: Between these SNRs in dB, each bin comes to need these shares of its own cells on the floor.
GOOD_SNR, EXPOSED_IN_BIN = (18, 24), (0.2, 0.5)
#: Likewise a band of so many bins, between these shares of its power that are said to be noise.
BAND_BINS, LOUD_NOISE, EXPOSED_IF_LOUD = 31, (0.1, 0.25), (0.15, 0.45)

# The findings, chosen by hand
#: A stretch of so many seconds is doubtful if its expected error is this share of what is kept,
#: unless it is a pause, where that is under this share of what is removed.
STRETCH_SECONDS, DOUBTFUL_ERROR, PAUSE = 0.5, 0.2, 0.05
#: Chains whose noise differs by so many dB lie in different modes. One mode is a tenth as wide.
OTHER_MODE_DB = 2.0
#: Under this trust, a chunk is said to have no floor.
LEAST_TRUST = 0.9
#: Noise that fell by less than so many dB is as good as untouched, unless the SNR was over this.
LEAST_REDUCTION_DB, CLEAN_SNR_DB = 1.0, 35.0
#: A recording whose level fell by this many dB has lost nearly all of its sound.
EMPTIED_DB = 15.0
