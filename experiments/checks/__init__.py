"""Whether the samplers and their intervals are right."""
