from audiobayes.inference.fitting import Settings
from audiobayes.jobs.options import Options


def Run(preset: str, method: str, chains: int, iterations: int, seed: int) -> Options:
    return Options(preset=preset, settings=Settings(method, chains, iterations, seed))
