"""How the engine's functions become programs, and what that needs of JAX."""
