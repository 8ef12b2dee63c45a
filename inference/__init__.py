"""How it is inferred: one engine, and the updates of each model."""
