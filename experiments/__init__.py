"""Benchmarks and reproductions. Run one with `python -m audiobayes.experiments.NAME`."""
