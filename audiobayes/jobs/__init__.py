"""The one table of jobs and their flags. It imports no JAX, so that `--help` is instant."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple


class Flag(NamedTuple):
    help: str
    #: None for a switch.
    metavar: str | None = None
    type: Any = str
    #: Whether it chooses among the stock models, so that `audiobayes model` takes it too.
    picks_model: bool = False
    #: Whether it may be given several times.
    repeats: bool = False


class Command(NamedTuple):
    does: str
    #: The heading of its own flags. Each is the keyword of the job's function by the same name.
    about: str
    flags: Mapping[str, Flag]
    methods: str
    presets: str = "default|paper"


_MAX_REDUCTION = Flag("lower the noise by at most this much", "DB", float)
_AS_CHANNELS = Flag("the inputs are the channels of one event")
COMMANDS = {
    "denoise": Command(
        "remove noise from speech or music",
        "sound and noise",
        {
            "--source": Flag("what is to be kept", "auto|speech|music", picks_model=True),
            "--speech": Flag("the same as --source speech, which harms music", picks_model=True),
            "--noise": Flag("the kind of noise", "auto|white|stationary|varying", picks_model=True),
            "--noise-clip": Flag("a recording of the noise alone", "FILE", Path),
            "--noise-span": Flag("seconds of the input that hold only noise", "START:END"),
            "--max-reduction": _MAX_REDUCTION,
            "--restore": Flag("first repair clicks, clipping and dropouts"),
        },
        "vb|gibbs",
        "default|untrained|paper|proper",
    ),
    "restore": Command(
        "repair clicks, clipping and dropouts",
        "damage",
        {
            "--repair": Flag(
                "the kinds to look for, or none (default: all)", "clicks,clipping,dropouts"
            ),
            "--span": Flag(
                "also fill these seconds anew, up to 0.5; may be repeated",
                "START:END",
                repeats=True,
            ),
        },
        "map",
        "default",
    ),
    "hpss": Command(
        "split music into its harmonic and percussive parts",
        "stems",
        {
            "--residual": Flag("write what is neither note nor hit apart, as residual.wav"),
            "--prior": Flag("on the weights, with --preset paper", "lsm|laplace", picks_model=True),
        },
        "map|vb|gibbs",
        "default|untrained|paper|gmrf",
    ),
    "enhance": Command(
        "find a voice in a noisy array",
        "microphones",
        {
            "--as-channels": _AS_CHANNELS,
            "--reference": Flag("give the voice at this microphone, from 1", "N", int),
            "--max-reduction": _MAX_REDUCTION,
        },
        "vb|gibbs",
        "default|untrained|paper",
    ),
    "separate": Command(
        "split an array recording into its sources, and locate them",
        "microphones",
        {
            "--mics": Flag("x,y,z in metres, a row for each channel", "FILE.csv", Path),
            "--sources": Flag("how many there are (default: count them)", "N", int),
            "--reference": Flag("where the sources are heard (default: microphone 1)", "N|all"),
            "--residual": Flag("write what belongs to no source as residual.wav"),
            "--as-channels": _AS_CHANNELS,
        },
        "map|gibbs",
    ),
    "pitch": Command(
        "find simultaneous pitches, and write them as MIDI",
        "notes",
        {
            "--min-pitch": Flag("the lowest fundamental to report (default: A0)", "HZ|NOTE"),
            "--max-pitch": Flag("the highest (default: C8)", "HZ|NOTE"),
            "--max-voices": Flag("the most notes at once (default: 8)", "N", int),
            "--min-note": Flag("the shortest note (default: 0.06)", "SECONDS", float),
            "--threshold": Flag("the least probability (default: 0.4)", "P", float),
            "--tuning": Flag("the pitch of A4 (default: estimate it)", "HZ", float),
            "--tempo": Flag("of the MIDI file, so that it lines up in a sequencer", "BPM", float),
        },
        "gibbs|map|vb",
        "default|untrained|paper|unclustered",
    ),
}
#: The jobs that have a filter in `streams`.
LIVE = "denoise", "enhance"
LIVE_FLAGS = {
    "--live": Flag("use only the past; with --to -, pass each hop on at once"),
    "--rate": Flag("the input is 16-bit PCM with no header, at this rate", "HZ", int),
    "--channels": Flag("and has so many channels (default: 1)", "N", int),
}


def load(name: str) -> Any:
    """The `Job` of the folder by that name."""
    return import_module(f"{__name__}.{name}").JOB
