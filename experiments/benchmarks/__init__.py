"""Quality, speed and memory, beside the peers."""
