"""The tuned numbers of `restore`. Those that find damage are at the top of their files in `dsp/`.

Unless a note says otherwise, each was set by hand on the benchmark's cases.
"""

#: The filling's hop is three of these seconds, and that of the clicks two.
THIRD_HOP_SECONDS = 0.0133
#: In the filling's hops: the sizes of a chunk, and the overlap of two, without and with spans.
CHUNK_FRAMES, OVERLAP_FRAMES, SPAN_OVERLAP_FRAMES = (48, 96, 144, 192), 12, 48
#: Less sound than this many seconds is left as it is.
FEWEST_SECONDS = 0.1
#: The longest span that a user may mark, in seconds.
LONGEST_SPAN = 0.5
#: A gap of more than so many seconds is filled again, in frames that are so many times as long.
LONG_GAPS = (0.07, 4), (0.2, 12)

#: The longest click and the longest pop, in seconds; and at high rates, in samples.
CLICK_SECONDS, POP_SECONDS, CLICK_SAMPLES, POP_SAMPLES = 0.0022, 0.01, 160, 640
#: There are at most so many windows for clicks in each of their hops, and so many in all for pops.
WINDOWS_A_HOP, POP_WINDOWS = 3, 16
#: The first look takes only so many in each second, so that clean sound costs little.
GLANCE_RATE = 3
#: It goes on, and pops are taken out, only if one is so probable.
FIRST_CLICK = 0.67
#: A window with under this chance is not tried again.
CLEARED = 0.1
#: What is left beside a click is tried if its whitened power reaches this.
TWIN_PEAK = 40
#: A fit of clicks takes this share of the iterations, and one of their tail this.
CLICK_EFFORT, TAIL_EFFORT = 1 / 14, 1 / 40
#: The tail's parts peak at these seconds after a click, but for the first and the last. It is
#: fitted after so many clicks, and taken out if it makes the sound so many nats likelier.
TAIL_KNOTS, FEWEST_FOR_TAIL, LEAST_TAIL_GAIN = (0, 2e-4, 4e-4, 8e-4, 15e-4, 28e-4, 5e-3), 20, 10.0
#: A record's surface noise is taken to be this quantile of each bin's variance. Held notes are
#: no part of it, so it is the lower quartile of so many bins.
SURFACE_QUANTILE, SURFACE_BINS = 0.1, 41
#: In stereo: the rounds that fit one channel's gains on the other, and the nats that those must
#: save in a mean cell for its clicks to be fitted again.
PARTNER_ROUNDS, LEAST_PARTNER_NATS = 3, 0.25
#: The filling is done again if a click lies within so many seconds of a filled sample.
REFILL_SECONDS = 0.03
#: A click's repair covers the samples from its first to its last that reach this share of its peak.
CLICK_EDGE = 0.01

#: A network for the log odds that a burst is damage and no attack of the sound's. A column is a
#: unit, of which the first is linear. The rows are its bias, its weight on each of
#: `classifier.cues`, and its weight in the sum. `experiments/training/clicks.py` fits them.
CUE_WEIGHTS = (
    (-1.14, 2.42, 0.33, 1.18, -3.75),
    (-0.06, -0.31, -0.02, -0.07, 0.21),
    (-0.01, 0.1, -0.09, 0.09, -0.04),
    (0.13, -0.02, -0.05, -0.18, -0.02),
    (-0.81, 0.92, -0.19, 0.91, -0.59),
    (-0.65, -0.16, -0.45, 0.45, -0.52),
    (-0.04, -0.09, -0.26, -0.24, -0.21),
    (-0.08, 0.48, 0.1, 0.02, 0.46),
    (-0.09, 0.28, -0.1, 0.17, -0.1),
    (0.03, -0.4, 0.41, 1.04, 0.29),
    (-0.18, 0.71, -0.06, 1.1, -0.16),
    (-0.37, 0.24, -0.26, 0.1, 0.0),
    (0.86, -0.09, 0.9, -0.04, 0.02),
    (-0.36, -0.29, -1.02, 1.02, -0.55),
    (0.04, 0.29, -0.02, -0.06, 0.14),
    (-1.54, -2.27, 2.03, -1.89, 2.81),
)
#: Those log odds hold at so many clicks in a second. They follow this share of the log of the
#: rate that is found, since the cues tell of it too.
USUAL_RATE, RATE_TRUST = 5.3, 0.6
#: What those log odds lose in a window with filled samples, whose own errors look like clicks;
#: and in a burst that clipped alone.
FILLED_DOUBT, BURST_DOUBT = 3.0, -2.0

#: Repairs under so many seconds apart share a row of the table.
ROW_GAP = 0.005
#: The report shows so many of the largest repairs, with intervals from so many draws.
SHOWN, SHOWN_DRAWS = 4, 8
