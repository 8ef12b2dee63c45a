"""The lowest layer defines these, since it refuses bad input too."""

from audiobayes.models.errors import AudioBayesError, one_line, require_choice, whole_number

__all__ = ["AudioBayesError", "one_line", "require_choice", "whole_number"]
