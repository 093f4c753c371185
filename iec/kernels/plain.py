"""The kernels in plain NumPy, with LAPACK's pivoting: their definition, and the compiled kernels' fallback.

A chain is a banded matrix of b×b blocks. Its *end* is the w×w Schur complement on its last w/b blocks, once all
blocks before those are eliminated. Every array has a batch axis before its matrix axes, unless the whole batch shares
it. Blocks below the diagonal are the adjoints of those above it, unless they are given as `lower` or `row`.

`signs`, one for each row of a block, promise that the chain's transpose is itself with rows and columns
multiplied by them. That changes no result; the compiled kernels use it to do half the work.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from iec.errors import ConvergenceError
from iec.units import Array

DOUBLINGS = 60
NEGLIGIBLE_COUPLING = 1e-11  # of ‖upper‖ ‖lower‖, against its first value


class Way(NamedTuple):
    """Waves that cross a spacer: the matrix of one `step`, and the reflections that send them off, for each spin."""

    step: Array
    up: Array
    down: Array


def dagger(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def inverse(matrices: Array) -> Array:
    return np.linalg.inv(matrices)


def solve(a: Array, b: Array) -> Array:
    """a⁻¹ b."""
    return np.linalg.solve(a, b)


def assembled(rows: int, columns: int, parts: Mapping[tuple[int, int], Array]) -> Array:
    """A matrix that is zero but for these parts, each at its first row and column. They must not overlap."""
    batch = max((part.shape[:-2] for part in parts.values()), key=len)
    matrix = np.zeros((*batch, rows, columns), dtype=complex)
    for (i, j), part in parts.items():
        matrix[..., i : i + part.shape[-2], j : j + part.shape[-1]] = part
    return matrix


def log_det(matrices: Array) -> Array:
    """ln|det|."""
    return np.linalg.slogdet(matrices)[1]


def log_ratio(above: Sequence[Sequence[Array]], below: Sequence[Sequence[Array]], signs: Array | None = None) -> Array:
    """ln|Π det above / Π det below| as a 1×1 matrix. Each matrix is given as terms to add, and all have as many."""
    logarithms = [sum((log_det(np.asarray(sum(terms))) for terms in side), np.zeros(1)) for side in (above, below)]
    return np.asarray(logarithms[0] - logarithms[1])[..., None, None]


def semi_infinite(diagonal: Array, upper: Array, signs: Array | None = None, lower: Array | None = None) -> Array:
    """The end of a uniform block-tridiagonal chain that stretches back for ever, by cyclic reduction."""
    end = diagonal.astype(complex)
    bulk = diagonal
    up = upper
    down = dagger(upper) if lower is None else lower
    target = NEGLIGIBLE_COUPLING * np.linalg.norm(up, axis=(-2, -1)) ** 2
    for _ in range(DOUBLINGS):
        if np.all(np.linalg.norm(up, axis=(-2, -1)) * np.linalg.norm(down, axis=(-2, -1)) <= target):
            return end
        g = np.linalg.inv(bulk)
        g_up = g @ up
        g_down = g @ down
        behind = down @ g_up
        end = end - behind
        bulk = bulk - behind - up @ g_down
        up = -up @ g_up
        down = -down @ g_down
    raise ConvergenceError(
        f"A semi-infinite lead did not converge in {DOUBLINGS} doublings, "
        "because the energy is too near the real axis. Raise the broadening or the temperature."
    )


def advance(end: Array, column: Array, steps: int = 1, signs: Array | None = None, row: Array | None = None) -> Array:
    """The end after appending equal blocks.

    `column` [w + b, b] has a new block's couplings and its diagonal, and `row` [b, w] its couplings back.
    """
    w = end.shape[-1]
    b = column.shape[-1]
    row = dagger(column[..., :w, :]) if row is None else row
    for _ in range(steps):
        a = np.block([[end, column[..., :w, :]], [row, column[..., w:, :]]])
        end = a[..., b:, b:] - a[..., b:, :b] @ np.linalg.solve(a[..., :b, :b], a[..., :b, b:])
    return end


def mirror(end: Array, b: int) -> Array:
    """The transpose, with the blocks in reverse order: the end of the same chain running the other way."""
    blocks = end.shape[-1] // b
    split = end.reshape(*end.shape[:-2], blocks, b, blocks, b)
    return split[..., ::-1, :, ::-1, :].reshape(end.shape).swapaxes(-1, -2)


def round_trips(there: Way, back: Way, steps: Array, shares: Array) -> Array:
    """What the spins of two reflections do to det(1 − A C), as [batch, step, share].

    A = Fⁿ ρ is a reflection that has made n steps `there`, and C is the same on the way `back`. With

        K = (1 − A↑ C↑)⁻¹ (A↑ − A↓) (1 − C↓ A↓)⁻¹ (C↑ − C↓)

    the result is ln|det(1 + s K)|, for each of the rising `steps` n ≥ 1 and each of the `shares` s.
    """
    one = np.eye(there.step.shape[-1])
    ratios = np.zeros((len(there.step), len(steps), len(shares)))
    a = np.array([there.up, there.down])
    c = np.array([back.up, back.down])
    for index, stride in enumerate(np.diff(steps.astype(int), prepend=0)):
        a = np.linalg.matrix_power(there.step, stride) @ a
        c = np.linalg.matrix_power(back.step, stride) @ c
        k = solve(one - a[0] @ c[0], (a[0] - a[1]) @ solve(one - c[1] @ a[1], c[0] - c[1]))
        ratios[:, index] = log_det(one + shares[:, None, None] * k[:, None])
    return ratios


def shoot(u: Array, v: Array, b: Array, c: Array, count: int, step: float) -> None:
    """Fill y = (u, v) with the solution of y' = A y, A = [[1, b], [c, −1]], that grows along a uniform grid.

    The first four points follow A's growing eigenvector. The implicit Adams rule of fifth order gives the rest:

        (1 − h w₀ A_i) y_i = y_{i−1} + h Σ_{n=1…4} w_n A_{i−n} y_{i−n}

    Over the whole grid that is one banded triangular system, which LAPACK solves without a loop in Python.
    """
    from scipy.linalg.lapack import dtbtrs

    weights = step * np.array([251, 646, -264, 106, -19]) / 720
    start = min(4, count)
    rate = np.sign(step) * np.sqrt(np.maximum(1 + b[:start] * c[:start], 1e-4))
    known = np.zeros((count, 2))
    known[:start, 0] = np.exp(step * (np.cumsum(rate) - rate[:1]))
    known[:start, 1] = known[:start, 0] * (c[:start] / (1 + rate) if step > 0 else (rate - 1) / b[:start])
    ones = np.ones(count)
    a = np.array([[ones, b[:count]], [c[:count], -ones]]).transpose(2, 0, 1)
    implicit = np.linalg.inv(np.eye(2) - weights[0] * a[start:])
    band = np.zeros((10, 2 * count))  # element (i, j) is at [i − j, j], with u and v alternating
    for back in range(1, 5):
        earlier = np.arange(start, count) - back
        block = implicit @ (weights[back] * a[earlier] + (back == 1) * np.eye(2))
        for row, column in np.ndindex(2, 2):
            band[2 * back + row - column, 2 * earlier + column] = -block[:, row, column]
    solution = dtbtrs(band, known.reshape(-1, 1), uplo="L", diag="U")[0]
    u[:count] = solution[0::2, 0]
    v[:count] = solution[1::2, 0]
