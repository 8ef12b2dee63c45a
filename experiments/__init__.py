"""Benchmarks and reproductions. Run one with `python -m audiobayes.experiments.FOLDER.NAME`."""
