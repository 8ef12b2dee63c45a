"""Errors and the wording of messages. The lowest layer defines most, since it refuses input too."""

from collections.abc import Sequence

from audiobayes.models.errors import AudioBayesError, one_line, require_choice, whole_number

__all__ = ["AudioBayesError", "listed", "one_line", "require_choice", "whole_number"]


def listed(things: Sequence[object], most: int) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(things) - most} more" * (len(things) > most)
    return ", ".join(map(str, things[:most])) + more
