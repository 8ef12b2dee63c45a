"""The `separate` job."""
