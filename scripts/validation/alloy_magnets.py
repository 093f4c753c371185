"""Kudrnovský et al. (2001), Figs. 4 and 5, in both models with converged ranges.

The paper's text gives neither the compositions over which it averages a phase, nor how its alloys' charges are
screened. Both are varied here.
"""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import iec
from iec.deck.examples import example
from iec.models.spheres import steps
from iec.units import Array
from scripts.validation.rows import Row, listing, relative, within

_MODELS = {"LMTO with a range of 3.7": {"model.range": 3.7}, "KKR": {"model.kind": "kkr"}}
_LATE = "Chosen after the row above had missed"


def rows() -> Iterator[Row]:
    for label, model in _MODELS.items():
        yield from _of_model(label, model)


def _wave(model: dict[str, Any], **left: float) -> complex:
    """The paper's F(q) at the short period, under a Hann window that keeps the long one out, or NaN for no magnet."""
    material = {name: share for name, share in left.items() if share}
    settings = model | {"sweep": {}, "stack.left": material, "tolerance": 2e-6, "asymptotics": {"mesh": 16}}
    try:
        results = iec.run(iec.load_deck(example("kudrnovsky_magnets"), overrides=settings))
    except iec.ConvergenceError as error:
        if "collapsed" not in str(error):
            raise
        return complex(np.nan)
    planes = results["coupling/N"]
    q = 2 * np.pi / results["asymptotics/period_planes"].min()
    return complex(np.hanning(len(planes)) * np.exp(-1j * q * planes) @ (planes**2 * results["coupling/J"]))


def _phases(waves: list[complex], cobalt: complex) -> Array:
    """From that of Co, in units of π."""
    return np.unwrap(np.angle(np.divide(waves, cobalt))) / np.pi


def _of_model(label: str, model: dict[str, Any]) -> Iterator[Row]:
    cobalt = _wave(model, Co=1)
    iron = [_wave(model, Fe=x, Co=1 - x) for x in (0.5, 0.75, 1)]
    nickel = [_wave(model, Ni=x, Co=1 - x) for x in (0.5, 0.75, 1)]
    invar = [_wave(model, Fe=x, Ni=1 - x) for x in (0.75, 0.5, 0.25)]
    sizes = np.abs([iron[0], nickel[0]]) / abs(cobalt)
    quantity = f"{label}: amplitude of Fe50Co50 and Co50Ni50, over Co"
    yield Row(
        quantity, "Fig. 4", "Co50Ni50 is weaker", listing(sizes, ".2f"), "the second is smaller", sizes[1] < sizes[0]
    )

    for name, waves, paper in (("Fe", iron, 0.56), ("Ni", nickel, 1.81)):
        phases = _phases(waves, cobalt)
        yield Row(
            f"Phase with 50, 75 and 100% of {name} in Co (π)",
            "",
            "",
            listing(phases, ".2f").replace("nan", "no moment"),
        )
        yield relative("Per electron, up to 50%", "Fig. 5", paper, abs(phases[0]) / 0.5, 0.25, ".2f")
        if np.isfinite(phases[-1]):
            yield relative("Up to the pure metal", "Fig. 5", paper, abs(phases[-1]), 0.25, ".2f").after_the_fact(_LATE)

    phases = _phases(invar, cobalt)
    yield Row("Phase of Fe75Ni25, Fe50Ni50 and Fe25Ni75 (π)", "", "", listing(phases, ".2f"))
    yield Row("Their amplitudes, over Co", "", "", listing(np.abs(invar) / abs(cobalt), ".2f"))
    yield relative("Per electron, over all three", "Fig. 5", 0.63, abs(phases[2] - phases[0]), 0.25, ".2f")
    yield relative("Over the first two", "Fig. 5", 0.63, abs(phases[1] - phases[0]) / 0.5, 0.25, ".2f").after_the_fact(
        _LATE
    )
    yield within("Phase of Fe50Ni50, less that of Co", "Fig. 5", 0, phases[1], 0.15, ".2f")
    with _unscreened():
        bare = _phases([_wave(model, Fe=0.5, Ni=0.5)], cobalt)
    yield within("The same if its atoms' charges are not screened", "Fig. 5", 0, bare, 0.15, ".2f").after_the_fact(
        _LATE
    )


@contextlib.contextmanager
def _unscreened() -> Iterator[None]:
    """In an alloy of one site, all of the Coulomb matrix is the screening. Such potentials get a cache of their own."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, IEC_CACHE_DIR=cache),
        mock.patch.object(steps, "coulomb_matrix", lambda problem: np.zeros((len(problem.spheres),) * 2)),
    ):
        yield
