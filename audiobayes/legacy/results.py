from typing import Any

import numpy as np


def collect(worker: Any, quiet: bool) -> dict[str, np.ndarray]:
    pieces = list(worker.stems())
    return {name: np.concatenate([piece[name] for piece in pieces], 1) for name in pieces[0]}
