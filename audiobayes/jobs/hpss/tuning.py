"""The tuned numbers of `hpss`. Those of a model and its start stand in the model and recipe.

Those marked fitted came from gradient descent through the fit: docs/benchmarks.md says on what.
The default's others were set by hand on the benchmark's cases. A curve lists its values at 50, 150,
500, 2000 and 8000 Hz.
"""

#: With less audio than this, or fewer frames that sound, nothing is split.
FEWEST_SECONDS, FEWEST_FRAMES = 0.2, 2

# The default's front end
HOP_SECONDS = 0.0234
#: In frames: a segment, and the gap between the knots of a note's gain. Then a chunk's segments.
SEGMENT, KNOT_GAP, CHUNK_SEGMENTS = 128, 4, (2, 4, 6, 8)
#: A band is this share of its frequency wide, and at least one bin.
BAND_WIDTH = 1 / 24
#: The reach of three cues: a peak's neighbours, a rise, and the usual level.
PEAK_BINS, RISE_FRAMES, USUAL_FRAMES = 17, 3, 51
#: Fitted: the weights of the cues in the log of the tonality, and the curve that it is scaled by.
TONALITY_CUES, TONALITY = [0.22, -0.36, 0.22, 0.21, 0.42, 0.18], [0.34, 0.56, 0.92, 0.86, 0.33]
#: Fitted: a cell counts as this curve of draws, times its band's power to this exponent.
WEIGHT, WEIGHT_EXPONENT = [0.94, 5.0, 1.1, 2.1, 8.4], 0.34

# The default's mask
#: Fitted: the weights in its log odds of the model's own, of the log of the power that the model
#: leaves unexplained, and of the cues. Then the curve of its odds.
MASK_MODEL, MASK_UNEXPLAINED = 0.86, -0.63
MASK_CUES, MASK_ODDS = [-0.29, 0.8, -0.2, 0.05, -0.08, 0.26], [1.3, 0.93, 0.71, 0.38, 1.8]
#: A tone counts as held as the share of so many frames with so steady a phase passes these.
HELD_FRAMES, STEADY, HELD_SHARE = 21, 0.95, (0.4, 0.55)
#: A share this near to 0 or 1 is left as the model has it. Set by hand.
CERTAIN = 1e-5

# The papers' presets, as published
#: Chien and Hsieh's window in samples and segment in seconds. Then, ours, a chunk's segments.
PAPER_WINDOW, PAPER_SEGMENT_SECONDS, PAPER_CHUNK_SEGMENTS = 1024, 3, (2, 4, 5, 7)
#: Dikmen and Cemgil's bins. Then, ours, the sizes of a chunk and the overlap of two, in frames.
GMRF_BINS, GMRF_CHUNK_FRAMES, GMRF_OVERLAP_FRAMES = 512, (64, 256, 512), 32
