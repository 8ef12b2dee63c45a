"""The `denoise` job."""
