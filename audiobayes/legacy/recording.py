from audiobayes.io.recording import Recording, from_array

__all__ = ["Recording", "from_array"]
