"""Complex arrays as real ones: NumPyro's sites are real, and XLA vectorises real arithmetic."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from audiobayes.models.bases import library_of


def as_complex(pairs: Any) -> Any:
    if isinstance(pairs, Array):
        return lax.complex(pairs[..., 0], pairs[..., 1])
    return pairs[..., 0] + 1j * pairs[..., 1]


def as_pairs(values: Any) -> Any:
    return library_of(values).stack([values.real, values.imag], axis=-1)


def adjoint(matrices: Any) -> Any:
    return matrices.conj().swapaxes(-1, -2)


def product(*matrices: Array) -> Array:
    """Of many small complex matrices, for which XLA's own product is several times slower."""

    def times(a: Array, b: Array) -> Array:
        return reduce(jnp.add, (a[..., m, None] * b[..., m, None, :] for m in range(a.shape[-1])))

    return reduce(times, matrices)


def gram(root: Array) -> Array:
    return product(root, adjoint(root))


def pack(matrices: Any) -> Any:
    """Hermitian (..., M, M) as (..., M²) reals, so that tr(A B) is a dot product."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


def unpack(packed: Any) -> Any:
    """The real part is the symmetric half of what `pack` gives, and the imaginary part the rest."""
    size = round(packed.shape[-1] ** 0.5)
    square = packed.reshape(*packed.shape[:-1], size, size)
    return (square + square.swapaxes(-1, -2)) / 2 + 0.5j * (square - square.swapaxes(-1, -2))


def packed_products(real: Any, imaginary: Any) -> Any:
    """From the parts of (..., M, columns), each column's packed x xᴴ as (..., M², columns)."""
    plus, minus = (real + imaginary)[..., None, :], (imaginary - real)[..., None, :]
    products = plus * real[..., None, :, :] + minus * imaginary[..., None, :, :]
    return products.reshape(*real.shape[:-2], -1, real.shape[-1])


def demixed(matrices: Array, x: Array) -> Array:
    """(bins, M, M, 2) pairs times (bins, 2, M, frames) parts, shaped like the latter."""
    re, im = matrices[:, None, ..., 0, None], matrices[:, None, ..., 1, None]
    turn = jnp.array([-1, 1], x.dtype)[:, None, None]
    # A sum of columns is fused with what follows it, and thousands of tiny products are not.
    columns = (
        re[:, :, :, m] * x[:, :, m, None] + turn * im[:, :, :, m] * x[:, ::-1, m, None]
        for m in range(x.shape[2])
    )
    return reduce(jnp.add, columns)


def decorrelated(
    covariances: Array, spectra: Array | Sequence[Array], x: Array, floor: Array | float
) -> tuple[Array, Array]:
    """For x ~ CN(0, Σ_n spectra_n covariances_n + floor I), the power and the variance of what
    each channel adds to those before it. Both are (bins, M, frames).

    This is an LDL factorisation on whole (bins, frames) planes.
    """
    size = x.shape[2]

    def entry(part: Array, i: int, j: int) -> Array:
        return sum(
            (each[:, i, j, None] * power for each, power in zip(part, spectra, strict=True)),
            jnp.zeros(()),
        )

    lower = [(i, j) for i in range(size) for j in range(i + 1)]
    re = {(i, j): entry(covariances.real, i, j) + floor * (i == j) for i, j in lower}
    im = {(i, j): entry(covariances.imag, i, j) for i, j in lower if i > j}
    rest = [[x[:, 0, i], x[:, 1, i]] for i in range(size)]
    for k in range(size):
        re[k, k] = jnp.maximum(re[k, k], floor / 2)  # only rounding can take it under the floor
        for i in range(k + 1, size):
            a, b = re[i, k] / re[k, k], im[i, k] / re[k, k]
            rest[i][0] -= a * rest[k][0] - b * rest[k][1]
            rest[i][1] -= a * rest[k][1] + b * rest[k][0]
            for j in range(k + 1, i + 1):
                re[i, j] -= a * re[j, k] + b * im[j, k]
                if j < i:
                    im[i, j] -= b * re[j, k] - a * im[j, k]
    power = jnp.stack([real**2 + imaginary**2 for real, imaginary in rest], axis=1)
    return power, jnp.stack([re[k, k] for k in range(size)], axis=1)
