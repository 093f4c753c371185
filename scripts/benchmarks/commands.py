"""Whole commands, against the paper's recipe and against each other."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import iec
from iec.crystal.mesh import midpoint_mesh
from iec.deck.examples import example
from iec.kernels.executable import DOUBLE, SINGLE, Executable
from iec.physics.ratios import Ratios
from iec.quadrature.poles import matsubara
from iec.system.system import System
from scripts.benchmarks import recipe
from scripts.benchmarks.timing import Lines, best_time, cold_and_warm, command, run


def _recipe() -> Callable[[], float]:
    """A timing of the recipe, from a sample of its points at every energy, in the batches that suit it best."""
    stack = System(iec.load_deck(example("co_cu_001")).cases[0]).stack
    k = midpoint_mesh(stack.net, recipe.MESH, stack.net.zone_group).fractional @ stack.net.reciprocal
    energies = 1j * matsubara(316, recipe.MATSUBARA)[0]
    ours = Ratios(stack, np.arange(1.0, 51), np.array([]))(energies[0], k[::400])[..., 0]
    np.testing.assert_allclose(recipe.log_ratios(stack, energies[0], k[::400], 50), ours, atol=1e-8)

    def whole(sample: np.ndarray) -> float:
        return best_time(lambda: [recipe.log_ratios(stack, z, sample, 50) for z in energies], 1) * len(k) / len(sample)

    return partial(whole, min((k[:: len(k) // size] for size in (16, 64)), key=whole))


def _profile(whole: float) -> Lines:
    """The share of the headline run that the kernels take, in each precision."""
    deck = iec.load_deck(example("co_cu_001"))
    run_program = Executable.run
    spent: dict[str, float] = defaultdict(float)

    def timed(program: Executable, inputs: Any, z: Any = None, precision: Any = DOUBLE, *rest: Any) -> Any:
        start = time.perf_counter()
        found = run_program(program, inputs, z, precision, *rest)
        spent["single" if precision is SINGLE else "double"] += time.perf_counter() - start
        return found

    iec.run(deck, threads=1)  # which loads the kernels
    with mock.patch.object(Executable, "run", timed):
        points = iec.run(deck, threads=1)["coupling/points"]
    yield "  (k∥, energy) points", f"{points:,}"
    for name, seconds in spent.items():
        yield f"  kernels in {name} precision", f"{seconds / whole:.0%}"


def headline() -> Lines:
    """The two are timed in turn, since the speed of a shared machine drifts."""
    cold, warm = cold_and_warm()
    timed_recipe = _recipe()
    paper, ours = np.array([(timed_recipe(), run("co_cu_001", repeats=1).seconds) for _ in range(7)]).T
    yield "The paper's recipe in NumPy", f"{np.median(paper):.0f} s"
    yield "iec run co_cu_001.toml (target: 300 MB)", f"{np.median(ours):.2f} s, {warm.megabytes:.0f} MB"
    yield (
        "Speed-up: median, least and most of seven (target: 100)",
        "{:.0f}, {:.0f}, {:.0f}".format(*np.percentile(paper / ours, [50, 0, 100])),
    )
    start_up = run("co_cu_001", "coupling.mesh=1").seconds
    yield "Of that run, start-up and writing", f"{start_up / warm.seconds:.0%}"
    yield from _profile(warm.seconds)
    yield "First-run compilation (target: under 30 s)", f"{cold.seconds - warm.seconds:.0f} s"
    yield "iec --help", f"{min(command('--help') for _ in range(3)).seconds:.2f} s"
    yield "iec check", f"{min(command('check', example('co_cu_001')) for _ in range(3)).seconds:.2f} s"


def _before(deck: str, table: str) -> str:
    return example(deck).read_text("utf-8").split(table)[0]


def tasks() -> Lines:
    cold_and_warm()
    for face in ("001", "110", "111"):
        seconds = run(_before("co_cu_001", "[coupling]") + "[asymptotics]", f"orientation='{face}'").seconds
        yield f"Stationary points of ({face})", f"{seconds:.1f} s"
    potentials = {}
    for name in ("fe", "co", "ni"):
        potentials[name] = run(_before(f"magnons_{name}", "[magnons]"), potentials=False).seconds
        yield f"Self-consistency of {name.capitalize()}", f"{potentials[name]:.1f} s"
        yield (
            "  its spin waves / that (target: 5)",
            f"{run(f'magnons_{name}', repeats=2).seconds / potentials[name]:.2f}",
        )
    cell = _before("magnons_fe", "[crystal]") + "[magnons]\nk_density = 30\n[crystal]\nlattice_constant = 2.861\n"
    for count, vectors in ((1, None), (2, 1), (4, 2), (8, 4)):
        sites = ", ".join(
            f'{{ material = "Fe", position = [{n % 2 / 2}, {n % 2 / 2}, {n / 2}] }}' for n in range(count)
        )
        lattice = f"vectors = [[1, 0, 0], [0, 1, 0], [0, 0, {vectors}]]" if vectors else 'lattice = "bcc"'
        cost = run(f"{cell}{lattice}\nsites = [{sites}]\n", repeats=2)
        yield f"Spin waves of Fe with a cell of {count}", f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"
    pure, sharp = "stack.spacer=Cu", "interdiffusion=0"
    ideal = run("disorder", pure, sharp).seconds
    yield "Interdiffusion / ideal (target: 2)", f"{run('disorder', pure).seconds / ideal:.2f}"
    yield "Alloy spacer / ideal (target: 3)", f"{run('disorder', sharp).seconds / ideal:.2f}"
    yield "transmission.toml", f"{run('transmission').seconds:.1f} s"


def stacks() -> Lines:
    """With their potentials computed, and then with those in the cache."""
    cold_and_warm()
    cubic = ("stack.lattice=fcc", "orientation='111'", "lattice_constant=3.787")  # at the same volume
    for label, potentials in (("with self-consistency", False), ("without", True)):
        hcp = run("co_ru_0001", potentials=potentials)
        fcc = run("co_ru_0001", *cubic, potentials=potentials)
        yield f"co_ru_0001.toml, {label}", f"{hcp.seconds:.1f} s, {hcp.megabytes:.0f} MB"
        yield "  over the same deck on fcc(111) (target: 3)", f"{hcp.seconds / fcc.seconds:.2f}"
    cost = run("fe_au_001", potentials=False, repeats=1)
    yield "fe_au_001.toml, with self-consistency", f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"


def scaling() -> Lines:
    cold_and_warm()
    fixed = ("coupling.matsubara=4", "temperature=50")
    base = run("co_cu_001", *fixed, "coupling.mesh=64", "spacer_planes.to=20")
    yield "A fixed mesh of 64², N to 20", f"{base.seconds:.2f} s, {base.megabytes:.0f} MB"
    for label, mesh, planes in (("thicknesses", 64, 200), ("k points", 204, 20)):
        cost = run("co_cu_001", *fixed, f"coupling.mesh={mesh}", f"spacer_planes.to={planes}", repeats=1)
        yield (
            f"Ten times the {label}: time (target: 10), memory",
            f"{cost.seconds / base.seconds:.1f}, {cost.megabytes / base.megabytes:.2f}",
        )
    near, far = (run("co_cu_001", *fixed, "coupling.mesh=32", f"spacer_planes=[{n}]").seconds for n in (500.5, 50000.5))
    yield "Closed form, N = 50000.5 / N = 500.5", f"{far / near:.2f}"


def kkr() -> Lines:
    """Beside LMTO. Self-consistency is timed with no potentials in the cache, and the coupling with them."""
    cold_and_warm()

    def both(label: str, deck: str, *settings: str, **how: Any) -> tuple[str, str]:
        lmto, ours = (run(deck, *settings, f"model.kind={kind}", repeats=2, **how) for kind in ("lmto", "kkr"))
        return label, f"{ours.seconds / lmto.seconds:.1f} times: {ours.seconds:.1f} s, {ours.megabytes:.0f} MB"

    for name in ("Cu", "Co"):
        cell = f'[crystal]\nlattice = "fcc"\nlattice_constant = 3.6\nsites = [{{ material = "{name}" }}]\n'
        yield both(f"Self-consistency of {name} (target: 10)", cell, potentials=False)
    coupling = _before("co_cu_001_kkr", "[asymptotics]")
    yield both("Co/Cu(001) at 316 K (target: 40, and 2 GB)", coupling)
    yield both("The same at 0 K, to 0.5 µRy", coupling, "temperature=0", "tolerance=5e-7")
    for name in ("fe_au_001", "co_ru_0001", "disorder", "transmission", "magnons_fe"):
        yield both(f"{name}.toml", name)


def interfaces() -> Lines:
    """With no potentials in the cache, so an interface includes its two bulk crystals."""
    cold_and_warm()
    cobalt = '[crystal]\nlattice = "fcc"\nlattice_constant = 3.615\nsites = [{ material = "Co" }]\n'
    side = _before("co_cu_001_kkr", "[conditions]") + "[reflection]\nk_parallel = [0, 0, 0]\nenergy = 0\n"
    for kind in ("lmto", "kkr"):
        bulk = run(cobalt, f"model.kind={kind}", repeats=2, potentials=False)
        cost = run(side, f"model.kind={kind}", "interface_potentials=self-consistent", repeats=1, potentials=False)
        yield (
            f"Co/Cu(001) by {kind}, over bulk Co (target: 30)",
            f"{cost.seconds / bulk.seconds:.1f}: {cost.seconds:.0f} s",
        )
    cost = run("co_ru_film", repeats=1, potentials=False)
    yield "co_ru_film.toml (target: 2 GB)", f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB"
