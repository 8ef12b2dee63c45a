"""Recordings with known truth: read from folders, or made."""
