"""The recipes of `models/restoration.py`. Each stands in a file of its own."""

from audiobayes.inference.recipes import restoration_clicks, restoration_filling, restoration_tails

RECIPES = restoration_filling.RECIPE, restoration_clicks.RECIPE, restoration_tails.RECIPE
