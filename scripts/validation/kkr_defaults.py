"""What KKR's own defaults leave: the range of the bonds, the cluster, the hard spheres, and the fading at large y.

Each is set against a tighter choice of the same program, and no measured or published value enters.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from scipy.ndimage import maximum_filter1d

import iec
from iec.deck.examples import example
from iec.models.kkr import bonds, screening
from iec.models.spheres.problem import Potentials, Problem
from iec.system.system import System
from iec.units import Array
from scripts.validation.common import run
from scripts.validation.rows import Row, below, listing

_LONG = 4.6  # sphere radii: six shells of fcc, and eight of bcc
_CRYSTALS: dict[str, dict[str, Any]] = {
    "Cu": {"spacer": "Cu"},
    "Au": {"spacer": "Au"},
    "bcc Fe": {"spacer": "V", "left": "Fe", "in_plane": 2.866},
    "bcc Ta": {"spacer": "Ta"},
    "hcp Ru": {"spacer": "Ru"},
    "Co strained to Ru": {"spacer": "Ru", "left": "Co"},
    "Co strained to Pd(001)": {"spacer": "Pd", "left": "Co"},
}
_NEAR = 0.1  # Ry: levels are compared from the bottom of the bands to this far above the Fermi level
_SOURCE = f"`iec` with a range of {_LONG}"


def rows() -> Iterator[Row]:
    yield from _levels()
    yield from _coupling()
    yield _fading()


def _solved(stack: dict[str, Any]) -> tuple[Problem, Potentials]:
    """Of the last material of a stack."""
    tables = {"model": {"kind": "kkr"}, "stack": {"left": stack["spacer"]} | stack, "bands": {}}
    system: Any = System(iec.parse_deck("", overrides=tables).cases[0])
    assert system.bulks
    return list(system.model.store.used.items())[-1]


def _bands(problem: Problem, found: Potentials, reach: float) -> Array:
    """At fixed potentials, and at the same random k."""
    problem = replace(problem, method=replace(problem.method, reach=reach))
    k = np.random.default_rng(0).random((200, 3)) @ problem.cell.reciprocal
    return problem.bulk(problem.sites(problem.atoms(found.parameters))).bands(k, 1)


def _levels() -> Iterator[Row]:
    solved = [_solved(stack) for stack in _CRYSTALS.values()]

    def levels(reach: float) -> list[Array]:
        return [_bands(*one, reach) for one in solved]

    def millirydbergs(found: list[Array], exact: list[Array]) -> list[float]:
        return [1e3 * np.sqrt(np.mean((a - b)[b < _NEAR] ** 2)) for a, b in zip(found, exact, strict=True)]

    exact = levels(_LONG)
    default = levels(3.25)
    label = f"Levels of {', '.join(_CRYSTALS)}: r.m.s. error (mRy) at the default range, 3.25"
    yield below(label, _SOURCE, "0", millirydbergs(default, exact), 1, ".2f")
    for reach in (2.7, 3.8):
        yield Row(f"The same at {reach}", _SOURCE, "0", listing(millirydbergs(levels(reach), exact), ".2f"))
    with mock.patch.object(screening, "_SMALLEST_CLUSTER", 5.2):
        larger = levels(3.25)
    yield below("The default cluster, of 3.8", "`iec` with one of 5.2", "0", millirydbergs(default, larger), 0.1, ".3f")
    with mock.patch.object(screening, "_HARD_FOR_THREE_SHELLS", np.full(4, 0.75)):
        other = millirydbergs(levels(_LONG), exact)
    row = below("Hard spheres of 0.75 w for every l, at the long range", _SOURCE, "0", other, 0.1, ".3f")
    yield row.after_the_fact("With 0.7 w, tried first, the strained hcp was poorly screened, and 0.44 off")


def _coupling() -> Iterator[Row]:
    """With potentials that are self-consistent at each range."""
    common = {"spacer_planes": {"from": 1, "to": 30}, "tolerance": 5e-8}
    stacks = (("Co/Cu(001)", "co_cu_001_kkr"), ("Fe/Au(001)", "fe_au_001_kkr"), ("Co/Ru(0001)", "co_ru_0001"))
    for (label, name), reach in itertools.product(stacks, (3.25, 2.7)):
        settings = common | {"model.kind": "kkr"} | ({"tolerance": 5e-7} if "Ru" in label else {})
        found, longer = (run(name, settings | {"model.range": one}) for one in (reach, 3.8))
        squares = longer["coupling/N"] ** 2
        envelope = maximum_filter1d(np.abs(longer["coupling/J"]) * squares, 7) / squares
        change = 100 * (np.abs(found["coupling/J"] - longer["coupling/J"]) / envelope).max()
        quantity = f"{label} at {reach}: largest change in J over N = 1 to 30 (% of its envelope)"
        source = "`iec` with a range of 3.8"
        yield (
            below(quantity, source, "0", change, 5, ".1f") if reach > 3 else Row(quantity, source, "0", f"{change:.1f}")
        )
        if "Ru" not in label and reach > 3:
            periods = 100 * np.abs(found["asymptotics/period_planes"] / longer["asymptotics/period_planes"] - 1)
            yield below("In its periods (%)", source, "0", periods, 1, ".2f")


def _fading() -> Row:
    def thinnest(orientation: str) -> Array:
        settings = {"orientation": orientation, "spacer_planes": [1, 2], "temperature": 2000, "tolerance": 1e-8}
        return np.asarray(iec.run(iec.load_deck(example("co_cu_001_kkr"), overrides=settings))["coupling/J"])

    default = np.array([thinnest(face) for face in ("001", "110")])
    with mock.patch.object(bonds, "_FADING", bonds._FADING / 2):
        lower = np.array([thinnest(face) for face in ("001", "110")])
    quantity = "Co/Cu on (001) and (110), N = 1 and 2: change in J (µRy) if the sum fades at half the height"
    return below(quantity, "`iec`", "0", 1e6 * np.abs(lower - default), 1, ".4f")
