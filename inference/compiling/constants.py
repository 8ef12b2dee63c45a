"""Give a model its own copies of the NumPy arrays that it closes over.

While any trace holds such an array, JAX 0.10 remembers it in that trace's precision. So a model
that has run in float32 fails in float64, unless its arrays are ones that JAX has never seen.
"""

import copy
import dis
from dataclasses import is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

_LIBRARIES = ("jax", "numpy", "numpyro", "scipy")


def _globals_read(code: CodeType) -> set[str]:
    own = {each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"}
    return own.union(*(_globals_read(c) for c in code.co_consts if isinstance(c, CodeType)))


def with_fresh_arrays(thing: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of functions, handlers and containers. All else is shared with the original."""
    copies = {} if copies is None else copies
    fresh = partial(with_fresh_arrays, copies=copies)
    if id(thing) in copies:
        return copies[id(thing)]
    if isinstance(thing, np.ndarray):
        return copies.setdefault(id(thing), thing.copy())
    if type(thing) is dict:
        return {name: fresh(each) for name, each in thing.items()}
    if type(thing) in (list, tuple) or (isinstance(thing, tuple) and hasattr(thing, "_make")):
        return getattr(thing, "_make", type(thing))(map(fresh, thing))
    if type(thing) is partial:
        return partial(fresh(thing.func), *fresh(thing.args), **fresh(thing.keywords))
    if isinstance(thing, FunctionType) and str(thing.__module__).split(".")[0] not in _LIBRARIES:
        names, cells = dict(thing.__globals__), tuple(CellType() for _ in thing.__closure__ or ())
        new = copies[id(thing)] = FunctionType(thing.__code__, names, closure=cells)
        new.__defaults__, new.__kwdefaults__ = fresh((thing.__defaults__, thing.__kwdefaults__))
        names |= {name: fresh(names[name]) for name in _globals_read(thing.__code__) & set(names)}
        for cell, old in zip(cells, thing.__closure__ or (), strict=True):
            if old != CellType():  # an empty cell cannot be read
                cell.cell_contents = fresh(old.cell_contents)
        return new
    if isinstance(thing, Messenger | Distribution) or is_dataclass(type(thing)):
        twin = copies[id(thing)] = copy.copy(thing)
        getattr(twin, "__dict__", {}).update(fresh(getattr(thing, "__dict__", {})))
        return twin
    return thing
