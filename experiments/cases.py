"""The path that a released example imports."""

from audiobayes.experiments.scenes.cases import array_scene

__all__ = ["array_scene"]
