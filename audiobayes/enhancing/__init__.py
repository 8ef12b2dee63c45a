"""The `enhance` job."""
