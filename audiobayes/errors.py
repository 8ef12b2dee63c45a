"""The engine defines these, since it refuses bad input too and may import nothing from here."""

from audiobayes.inference.errors import AudioBayesError, one_line, require_choice, whole_number

__all__ = ["AudioBayesError", "one_line", "require_choice", "whole_number"]
