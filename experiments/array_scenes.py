"""The path that a released example imports."""

from audiobayes.experiments.scenes.arrays import ARRAYS, simulate

__all__ = ["ARRAYS", "simulate"]
