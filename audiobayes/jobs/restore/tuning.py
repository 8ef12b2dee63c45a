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
WINDOWS_A_HOP, POP_WINDOWS = 3, 24
#: A fit of clicks takes this share of the iterations.
CLICK_EFFORT = 1 / 40
#: A click's repair covers the samples from its first to its last that reach this share of its peak.
CLICK_EDGE = 0.01

#: The log odds that a burst is damage and no attack of the sound's own, for each of `judge.cues`;
#: and the clicks in a second at which they hold. `experiments/training/clicks.py` fits both.
CUE_WEIGHTS = (-4.5, 0.5, -0.8, -2.0, -1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
USUAL_RATE = 20.0

#: The draws' spread over that given the fitted variances, for filled samples and for clicks.
FILL_SPREAD, CLICK_SPREAD = 1.0, 1.0

#: Repairs under so many seconds apart share a row of the table.
ROW_GAP = 0.005
#: The report shows so many of the largest repairs, with intervals from so many draws.
SHOWN, SHOWN_DRAWS = 4, 8
