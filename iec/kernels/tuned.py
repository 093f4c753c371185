"""The kernels of `plain`, each run by itself as machine code in double precision.

A member of the batch that meets a small pivot is done again by `plain`. So is the whole batch if there is no machine
code.
"""

import functools
from typing import Any

import numpy as np

from iec.kernels import plain, recorded
from iec.kernels.executable import Executable
from iec.kernels.plain import assembled, log_ratio, mirror, round_trips
from iec.kernels.program import Program
from iec.units import Array

__all__ = ["advance", "assembled", "inverse", "log_det", "log_ratio", "mirror", "round_trips", "semi_infinite", "solve"]

_LARGEST_INVERSE = 128  # rows. Beyond it a set of lanes overflows the cache, and LAPACK is faster


@functools.lru_cache(maxsize=256)
def _executable(kernel: str, shapes: tuple[Any, ...], settings: tuple[Any, ...]) -> Executable:
    program = Program()
    blocks = {name: program.read(*shape) for name, shape in shapes}
    if kernel == "log_det":
        output = recorded.log_ratio([[blocks["matrices"]]], [])
    else:
        output = getattr(recorded, kernel)(**blocks, **dict(settings))
    return Executable(output)


def _run(kernel: str, matrices: dict[str, Array | None], signs: Array | None = None, **settings: Any) -> Array:
    """On the `matrices` that are given, with the batch axes of the first."""
    given = {name: a for name, a in matrices.items() if a is not None}
    axes = next(iter(given.values())).shape[:-2]
    batches = {name: _flat(a, axes) for name, a in given.items()}
    shapes = tuple((name, a.shape[1:]) for name, a in batches.items())
    promise = {} if signs is None else {"signs": tuple(signs)}
    executable = _executable(kernel, shapes, tuple((settings | promise).items()))
    out, doubtful = executable.run(list(batches.values()))
    if doubtful.size:
        again = getattr(plain, kernel)(**{name: a[doubtful] for name, a in batches.items()}, **settings)
        out[doubtful] = again.reshape(-1, *out.shape[1:])
    return out.reshape(*axes, *out.shape[1:])


def _flat(a: Array, axes: tuple[int, ...]) -> Array:
    shape = a.shape[-2:]
    whole = a if a.shape[:-2] == axes else np.broadcast_to(a, (*axes, *shape))
    return np.ascontiguousarray(whole, dtype=complex).reshape(-1, *shape)


def inverse(matrices: Array) -> Array:
    if matrices.shape[-1] > _LARGEST_INVERSE:
        return plain.inverse(matrices)
    return _run("inverse", {"matrices": matrices})


def solve(a: Array, b: Array) -> Array:
    return _run("solve", {"a": a, "b": b})


def log_det(matrices: Array) -> Array:
    return _run("log_det", {"matrices": matrices})[..., 0, 0].real


def semi_infinite(diagonal: Array, upper: Array, signs: Array | None = None, lower: Array | None = None) -> Array:
    return _run("semi_infinite", {"diagonal": diagonal, "upper": upper, "lower": lower}, signs)


def advance(end: Array, column: Array, steps: int = 1, signs: Array | None = None, row: Array | None = None) -> Array:
    return _run("advance", {"end": end, "column": column, "row": row}, signs, steps=steps)
