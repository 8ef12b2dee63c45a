"""Read recordings and positions, and write outputs."""
