"""What is believed: NumPyro models and their distributions."""
