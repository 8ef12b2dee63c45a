"""The `audiobayes` command: parse the arguments, and turn errors into one line."""

import argparse
import gc
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from audiobayes import __version__
from audiobayes.errors import AudioBayesError

_MAX_REDUCTION: dict[str, Any] = {
    "type": float,
    "metavar": "DB",
    "help": "lower the noise by at most this much",
}
_NOISE: dict[str, Any] = {
    "default": "auto",
    "metavar": "auto|white|stationary|varying",
    "help": "its kind",
}
_PRIOR: dict[str, Any] = {"metavar": "lsm|laplace", "help": "on the weights, with --preset paper"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise AudioBayesError(f"{message}. See `{self.prog} --help`.")


def _add_model_choice(add: Callable[..., Any], methods: str, presets: str) -> None:
    add("--preset", default="default", metavar=presets, help="the best model, or as published")
    add("--method", metavar=methods, help="a fast fit (vb, map) or the sampler (gibbs)")


def _add_shared_options(job: argparse.ArgumentParser, methods: str, presets: str) -> None:
    add = job.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="audio files, or folders of them")
    add("-o", "--output", type=Path, metavar="OUT", help="the output folder (default: NAME_JOB)")
    add("--format", dest="audio_format", default="wav", metavar="wav|flac", help="of audio outputs")
    add("--report", action="store_true", help="also write report.html and posterior.nc")
    add("--quiet", action="store_true", help="show no progress")
    add = job.add_argument_group("inference").add_argument
    _add_model_choice(add, methods, presets)
    add("--chains", type=int, metavar="N", help="how many Gibbs chains to run")
    add("--iterations", type=int, metavar="N", help="of the fit, or Gibbs sweeps with warm-up")
    add("--until-converged", action="store_true", help="sample until R-hat < 1.05 and ESS > 100")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same audio")
    add("--model", type=Path, metavar="FILE.py", help="an edited copy of `audiobayes model JOB`")
    add("--device", metavar="cpu|gpu|tpu", help="where to fit (default: JAX's choice)")
    add = job.add_argument_group("many files").add_argument
    add("--skip-existing", action="store_true", help="leave out inputs whose results exist")
    add("--workers", type=int, default=1, metavar="N", help="do this many files at a time")
    add("--scheduler", metavar="ADDRESS", help="spread the files over this Dask cluster")


def _add_denoise_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("noise").add_argument
    add("--noise", **_NOISE)
    add("--noise-clip", type=Path, metavar="FILE", help="a recording of the noise alone")
    add("--noise-span", metavar="START:END", help="seconds of the input that hold only noise")
    add("--speech", action="store_true", help="the sound is a voice: remove more (harms music)")
    add("--max-reduction", **_MAX_REDUCTION)


def _add_enhance_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("microphones").add_argument
    add("--as-channels", action="store_true", help="the inputs are the channels of one event")
    add("--reference", type=int, metavar="N", help="give the voice at this microphone, from 1")
    add("--max-reduction", **_MAX_REDUCTION)


def _add_hpss_options(job: argparse.ArgumentParser) -> None:
    job.add_argument("--prior", **_PRIOR)


def _add_separate_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("microphones").add_argument
    add("--mics", type=Path, metavar="FILE.csv", help="x,y,z in metres, a row for each channel")
    add("--sources", type=int, metavar="N", help="how many there are (default: count them)")
    add("--reference", metavar="N|all", help="where the sources are heard (default: microphone 1)")
    add("--as-channels", action="store_true", help="the inputs are the channels of one event")


def _add_pitch_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("notes").add_argument
    add("--min-pitch", metavar="HZ|NOTE", help="the lowest fundamental to report (default: E1)")
    add("--max-pitch", metavar="HZ|NOTE", help="the highest (default: D7)")
    add("--max-voices", type=int, metavar="N", help="the most pitches at once (default: 8)")
    add("--min-note", type=float, metavar="SECONDS", help="the shortest note (default: 0.06)")
    add("--threshold", type=float, metavar="P", help="the least probability (default: 0.4)")


class _Job(NamedTuple):
    #: Its `prepare` takes the job's options as keywords.
    module: str
    does: str
    add_options: Callable[[argparse.ArgumentParser], None]
    methods: str
    presets: str = "default|paper"
    #: Its own flags that choose among stock models.
    variants: Mapping[str, dict[str, Any]] = {}


_JOBS = {
    "denoise": _Job(
        "audiobayes.denoising.command",
        "remove noise from speech or music",
        _add_denoise_options,
        "vb|gibbs",
        variants={"--noise": _NOISE},
    ),
    "hpss": _Job(
        "audiobayes.splitting.command",
        "split music into its harmonic and percussive parts",
        _add_hpss_options,
        "map|vb|gibbs",
        "default|paper|gmrf",
        {"--prior": _PRIOR},
    ),
    "enhance": _Job(
        "audiobayes.enhancing.command",
        "find a voice in a noisy array",
        _add_enhance_options,
        "vb|gibbs",
    ),
    "separate": _Job(
        "audiobayes.separating.command",
        "split an array recording into its sources, and locate them",
        _add_separate_options,
        "map|gibbs",
    ),
    "pitch": _Job(
        "audiobayes.transcribing.command",
        "find simultaneous pitches, and write them as MIDI",
        _add_pitch_options,
        "gibbs|map|vb",
        "default|paper|unclustered",
    ),
}


def _parser() -> argparse.ArgumentParser:
    about = "Clean, separate and transcribe recordings with Bayesian models and no training data."
    parser = _Parser(prog="audiobayes", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"audiobayes {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(among: Any, name: str, does: str, **defaults: str) -> argparse.ArgumentParser:
        """The default `module` has a `run` that takes all the others as keywords."""
        added = among.add_parser(name, help=does, description=does, allow_abbrev=False)
        added.set_defaults(**defaults)
        return added

    for name, job in _JOBS.items():
        added = command(commands, name, job.does, module="audiobayes.batch", job_module=job.module)
        job.add_options(added)
        _add_shared_options(added, job.methods, job.presets)
    does = "print a job's model, to edit and run with --model"
    printer = command(commands, "model", does, module="audiobayes.stock_source")
    models = printer.add_subparsers(title="jobs", metavar="JOB", required=True)
    for name, job in _JOBS.items():
        added = command(models, name, f"the model of {name}", job_name=name, job_module=job.module)
        _add_model_choice(added.add_argument, job.methods, job.presets)
        for flag, settings in job.variants.items():
            added.add_argument(flag, **settings)
    demo = command(commands, "demo", "denoise a bundled recording", module="audiobayes.demo")
    demo.add_argument("-o", "--output", type=Path, default=Path("audiobayes_demo"), metavar="OUT")
    return parser


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0, or 2 after one line on stderr."""
    try:
        options = vars(_parser().parse_args(arguments))
        # Importing JAX makes millions of lasting objects, and collecting among them is slow.
        gc.disable()
        try:
            command = import_module(options.pop("module"))
        finally:
            gc.freeze()
            gc.enable()
        command.run(**options)
    except AudioBayesError as error:
        print(f"audiobayes: {error}", file=sys.stderr)
        return 2
    return 0


def main() -> int:
    # A polite kill unwinds as Ctrl-C does, which removes unfinished outputs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names need not be valid text
    try:
        return run_command()
    except KeyboardInterrupt:
        print("audiobayes: Interrupted.", file=sys.stderr)
        return 130
