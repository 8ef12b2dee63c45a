"""A script for each paper, which repeats its experiments, and their baselines."""
