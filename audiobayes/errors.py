"""The one exception that a user can cause."""


class AudioBayesError(ValueError):
    """Bad audio, a bad option or a bad path. The message names the cause and the fix."""
