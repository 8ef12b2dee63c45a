"""The tuned numbers of `dereverb`. Those of the model stand in `models/room.py`.

Unless a note says otherwise, each was chosen among a few values on the benchmark's cases.
"""

MOST_CHANNELS = 8
#: What a second of music counts against one of speech.
MUSIC_WEIGHT = 4.0
#: The sizes of a chunk, and the overlap of two, in frames. The taps reach back within the overlap.
CHUNK_FRAMES, OVERLAP_FRAMES = (128, 256, 448, 640), 48
#: The taps of one microphone, of two, and so on. They are those of a short trial.
TAPS = (30, 20, 13, 10, 8, 7, 6, 6)
#: A direction among the channels with under this share of the strongest's power is left out.
FAINTEST_CHANNEL = 1e-4
#: A frame under this share of the mean power is unobserved.
EMPTY_FRAME = 1e-7
#: With fewer observed frames than this, a room cannot be heard.
FEWEST_FRAMES = 24
#: Above 8 kHz the voice's share is the mean of that in so many of the network's top bands.
TOP_BANDS = 8
#: The steady noise is first guessed to be this quantile of a band's power.
FLOOR_QUANTILE = 0.1
#: In the last fit, this much of what the network would remove is expected to be neither tail nor
#: steady noise.
REST = 0.5
#: The taps' prior variances add up to this multiple of the tail's share of the voice and the tail.
ECHO = 2.5
#: Under this share there is too little of a tail to time.
LEAST_TAIL = 0.01
#: The deviation of the log of the T60 from the truth, as `benchmarks.dereverb` measures it. The
#: posterior's own is far smaller, since the model's room has one exact exponential decay.
T60_ERROR = 0.22
