"""The `hpss` job."""
