"""Named axes for the models' sites, and plain matrices as their data."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import numpyro

from audiobayes.models.errors import AudioBayesError


@contextmanager
def plates(**sizes: int) -> Iterator[None]:
    """Nested plates for a site's last axes, in order. A name that starts with _ skips its axis.

    NumPyro gives a plate one place in a model, so an axis with two has a trailing _ in the second.
    """
    with ExitStack() as stack:
        for dim, (name, size) in enumerate(sizes.items(), -len(sizes)):
            if not name.startswith("_"):
                stack.enter_context(numpyro.plate(name, size, dim=dim))
        yield


def checked(
    matrix: Any, mask: Any, axes: str, signed: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """A matrix with these `axes`, which is zero where unobserved, and a mask of its shape or None.

    The first axis may be left out if its name ends in "?".
    """
    values, names = np.asarray(matrix), axes.split()
    if values.ndim == len(names) - 1 and names[0].endswith("?"):
        values = values[None]
    if values.ndim != len(names) or not values.size or values.dtype.kind not in "fiubc":
        shape = ", ".join(names).replace("?", "")
        raise AudioBayesError(
            f"The matrix is {values.dtype} of shape {values.shape}. Give ({shape})."
        )
    if mask is not None:
        try:
            mask = np.broadcast_to(np.asarray(mask, bool), values.shape)
        except ValueError:
            raise AudioBayesError(
                f"The mask has the shape {np.shape(mask)}. Give one for {values.shape}."
            ) from None
        if not mask.any():
            raise AudioBayesError("The mask hides every cell. It is True where a cell is observed.")
        values = np.where(mask, values, 0)
    if not np.isfinite(values).all():
        raise AudioBayesError("The matrix holds NaN or infinity. Give a mask that is False there.")
    if not signed and (values.dtype.kind == "c" or values.min() < 0):
        raise AudioBayesError("The matrix is complex or negative. Give its magnitudes.")
    return values, mask


def masked(live: Any, mask: Any) -> Any:
    """Where a cell is observed: in a live frame and bin, and under any mask."""
    return live if mask is None else live & mask
