"""Keeps working a job that follows version 0.2's example of a `Worker`. Nothing else uses it.

Each module here imports as `audiobayes.NAME`. New jobs are written as a `Preset`.
"""
