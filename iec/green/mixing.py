"""Anderson's (1965) acceleration of a fixed-point iteration."""

import numpy as np

from iec.units import Array


class Anderson:
    """Takes `fraction` of the residual that remains after the best combination of the last `depth` steps."""

    def __init__(self, fraction: float, depth: int) -> None:
        self.fraction, self.depth = fraction, depth
        self.forget()

    def forget(self) -> None:
        self._differences: list[tuple[Array, Array]] = []
        self.new_problem()

    def new_problem(self) -> None:
        """The map has shifted a little. What is known of its slopes still holds."""
        self._last: tuple[Array, Array] | None = None

    def step(self, x: Array, residual: Array) -> Array:
        """The next point, given the `residual` f(x) − x."""
        if self._last is not None:
            self._differences = [*self._differences, (x - self._last[0], residual - self._last[1])][-self.depth :]
        self._last = x, residual
        if not self._differences:
            return x + self.fraction * residual
        moves, changes = (np.reshape(part, (len(part), -1)) for part in zip(*self._differences, strict=True))
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        weights = np.linalg.lstsq(changes.T / sizes, residual.ravel(), rcond=1e-5)[0] / sizes
        return x + self.fraction * residual - (weights @ (moves + self.fraction * changes)).reshape(x.shape)
