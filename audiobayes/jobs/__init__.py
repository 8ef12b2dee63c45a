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
    #: What each preset is. The first is the default, and so is the first of the methods.
    presets: Mapping[str, str]
    #: For `--help`: the arguments of an example, and what it writes.
    example: str
    writes: str
    #: The shared flags that mean nothing to it. They are accepted, but not offered.
    idle: tuple[str, ...] = ()


_MAX_REDUCTION = Flag("lower the noise by at most this much; try 12 if it sounds thin", "DB", float)
_AS_CHANNELS = Flag("the input files are microphones that recorded the same event")
_BEST, _PAPER = {"default": "works best"}, {"paper": "is the model as published"}
_USUAL = _BEST | {"untrained": "uses no neural network"} | _PAPER
COMMANDS = {
    "denoise": Command(
        "remove noise from speech or music",
        "sound and noise",
        {
            "--source": Flag(
                "what is to be kept; auto decides for each stretch",
                "auto|speech|music",
                picks_model=True,
            ),
            "--speech": Flag("the same as --source speech, which harms music", picks_model=True),
            "--noise": Flag(
                "even hiss, any steady noise, or one whose level drifts (as auto assumes)",
                "auto|white|stationary|varying",
                picks_model=True,
            ),
            "--noise-clip": Flag("a recording of the noise alone", "FILE", Path),
            "--noise-span": Flag("seconds of the input that hold only noise", "START:END"),
            "--max-reduction": _MAX_REDUCTION,
            "--restore": Flag("first repair clicks, clipping and dropouts"),
        },
        "vb|gibbs",
        _USUAL | {"proper": "is that model with priors under which its sampler converges"},
        "interview.wav -o out",
        "clean.wav, and noise.wav with all that was removed",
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
        _BEST,
        "record.wav -o out",
        "restored.wav, and damage.csv with a row for each repair",
        ("--preset", "--method", "--chains", "--until-converged"),
    ),
    "hpss": Command(
        "split music into its drums (percussive) and the rest (harmonic)",
        "stems",
        {
            "--residual": Flag("write what is neither note nor hit apart, as residual.wav"),
            "--prior": Flag(
                "with --preset paper: which of its two sparse priors to use",
                "lsm|laplace",
                picks_model=True,
            ),
        },
        "map|vb|gibbs",
        _USUAL | {"gmrf": "is another published model, of two Gamma fields"},
        "song.mp3 -o out",
        "harmonic.wav, which is the music without drums, and percussive.wav",
    ),
    "enhance": Command(
        "clean a voice that several microphones recorded",
        "microphones",
        {
            "--as-channels": _AS_CHANNELS,
            "--reference": Flag("give the voice at this microphone, from 1", "N", int),
            "--max-reduction": _MAX_REDUCTION,
        },
        "vb|gibbs",
        _USUAL,
        "phone1.wav phone2.wav --as-channels -o out",
        "voice.wav, and gains.csv with how well each microphone hears it",
    ),
    "separate": Command(
        "split a recording by several microphones into its sources, and locate them",
        "microphones",
        {
            "--mics": Flag(
                "the microphones' positions: x,y,z in metres, a row for each", "FILE.csv", Path
            ),
            "--sources": Flag("how many sources there are (default: count them)", "N", int),
            "--reference": Flag(
                "the microphone at which the sources are heard (default: 1)", "N|all"
            ),
            "--residual": Flag("write what belongs to no source as residual.wav"),
            "--as-channels": _AS_CHANNELS,
        },
        "map|gibbs",
        _BEST | _PAPER,
        "array.wav --sources 2 -o out",
        "source1.wav, source2.wav and so on, and directions.csv",
        ("--no-postprocess",),
    ),
    "pitch": Command(
        "find simultaneous pitches, and write them as MIDI",
        "notes",
        {
            "--min-pitch": Flag("the lowest note to report (default: A0)", "HZ|NOTE"),
            "--max-pitch": Flag("the highest (default: C8)", "HZ|NOTE"),
            "--max-voices": Flag("the most notes at once (default: 8)", "N", int),
            "--min-note": Flag("the shortest note (default: 0.06)", "SECONDS", float),
            "--threshold": Flag(
                "how probable a note must be; lower finds more (default: 0.4)", "P", float
            ),
            "--tuning": Flag("the pitch of A4 (default: estimate it)", "HZ", float),
            "--tempo": Flag(
                "the MIDI file's tempo, so that it lines up in a sequencer", "BPM", float
            ),
        },
        "gibbs|map|vb",
        _USUAL | {"unclustered": "is that paper's simpler model"},
        "guitar.wav -o out",
        "notes.mid and notes.csv, and each frame's pitches in pitch.txt and pitch.csv",
        ("--format",),
    ),
}
#: The jobs that have a filter in `streams`.
LIVE = "denoise", "enhance"
LIVE_FLAGS = {
    "--live": Flag("process sound as it arrives; with --to -, pass it on at once"),
    "--rate": Flag("with --live: the input is 16-bit PCM with no header, at this rate", "HZ", int),
    "--channels": Flag("with --rate: its number of channels (default: 1)", "N", int),
}


def load(name: str) -> Any:
    """The `Job` of the folder by that name."""
    return import_module(f"{__name__}.{name}").JOB
