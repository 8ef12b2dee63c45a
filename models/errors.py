"""The one exception that a user can cause, and the checks of plain options."""

from numbers import Integral
from typing import Any


class AudioBayesError(ValueError):
    """Bad audio, a bad option, model or path. The message names the cause and the fix."""

    __module__ = "audiobayes"


def one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise AudioBayesError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}.")


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (whole and least <= int(value) <= most):
        raise AudioBayesError(
            f"{name} cannot be {value!r}. Give a whole number from {least} to {most}."
        )
    return int(value)
