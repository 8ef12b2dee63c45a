"""The `audiobayes` command: parse the arguments, and turn errors into one line."""

import argparse
import gc
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from audiobayes import __version__
from audiobayes.errors import AudioBayesError

_MAX_REDUCTION: dict[str, Any] = {
    "type": float,
    "metavar": "DB",
    "help": "lower the noise by at most this much",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise AudioBayesError(f"{message}. See `{self.prog} --help`.")


def _add_shared_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument
    add("inputs", nargs="+", type=Path, metavar="IN", help="audio files, or folders of them")
    add("-o", "--output", type=Path, metavar="OUT", help="the output folder (default: NAME_JOB)")
    add("--quiet", action="store_true", help="show no progress")
    add = job.add_argument_group("inference").add_argument
    add(
        "--preset",
        default="default",
        metavar="default|paper",
        help="the best model, or as published",
    )
    add("--method", metavar="vb|gibbs", help="variational Bayes (fast) or Gibbs sampling")
    add("--chains", type=int, metavar="N", help="how many Gibbs chains to run")
    add("--iterations", type=int, metavar="N", help="VB iterations, or Gibbs sweeps with warm-up")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same audio")


def _add_denoise_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("noise").add_argument
    add("--noise", default="auto", metavar="auto|white|stationary|varying", help="its kind")
    add("--noise-clip", type=Path, metavar="FILE", help="a recording of the noise alone")
    add("--noise-span", metavar="START:END", help="seconds of the input that hold only noise")
    add("--speech", action="store_true", help="the sound is a voice: remove more (harms music)")
    add("--max-reduction", **_MAX_REDUCTION)


def _add_enhance_options(job: argparse.ArgumentParser) -> None:
    add = job.add_argument_group("microphones").add_argument
    add("--as-channels", action="store_true", help="the inputs are the channels of one event")
    add("--reference", type=int, metavar="N", help="give the voice at this microphone, from 1")
    add("--max-reduction", **_MAX_REDUCTION)


def _parser() -> argparse.ArgumentParser:
    about = "Clean recordings with Bayesian models and no training data."
    parser = _Parser(prog="audiobayes", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"audiobayes {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, does: str) -> argparse.ArgumentParser:
        """`module` has a `run` that takes the command's options as keywords."""
        added = commands.add_parser(name, help=does, description=does, allow_abbrev=False)
        added.set_defaults(module=module)
        return added

    denoise = command(
        "denoise", "audiobayes.denoising.command", "remove noise from speech or music"
    )
    _add_denoise_options(denoise)
    _add_shared_options(denoise)
    enhance = command("enhance", "audiobayes.enhancing.command", "find a voice in a noisy array")
    _add_enhance_options(enhance)
    _add_shared_options(enhance)
    demo = command("demo", "audiobayes.demo", "denoise a bundled recording")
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
