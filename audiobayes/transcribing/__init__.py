"""The `pitch` job."""
