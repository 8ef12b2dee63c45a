"""The recipes of `models/restoration.py`. Those of its two models stand in files of their own."""

from audiobayes.inference.recipes import restoration_clicks, restoration_filling

RECIPES = restoration_filling.RECIPE, restoration_clicks.RECIPE
