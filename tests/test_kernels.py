"""The tuned kernels against the plain NumPy route, and the cache of their machine code."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import iec
from helpers import co_cu, command, crystal, run
from iec.errors import ConvergenceError
from iec.files import read_cached, write_cached
from iec.kernels import native, plain, recorded, tuned
from iec.kernels.executable import DOUBLE, MACHINES, SINGLE, Executable
from iec.kernels.program import Program

KERNEL = ("shooting", "shoot", "DDDDid")
shapes = {
    "seed": st.integers(0, 10**6),
    "count": st.integers(1, 9),
    "b": st.integers(1, 6),
    "reach": st.integers(1, 3),
}


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def resolvent(rng, *shape):
    """z − H, with z above the real axis."""
    a = noise(rng, *shape, shape[-1])
    return a + plain.dagger(a) + 0.5j * np.eye(shape[-1])


def column_of(rng, count, w, b):
    return np.concatenate([noise(rng, count, w, b), resolvent(rng, count, b)], axis=1)


@given(**shapes)
def test_matrix_kernels_agree_with_numpy(seed, count, b, reach):
    rng, w = np.random.default_rng(seed), b * reach
    a = resolvent(rng, count, w)
    cases = {"inverse": (a,), "log_det": (a,), "semi_infinite": (a, noise(rng, count, w, w))}
    for name, arguments in (cases | {"advance": (a, column_of(rng, count, w, b), 3)}).items():
        np.testing.assert_allclose(getattr(tuned, name)(*arguments), getattr(plain, name)(*arguments), atol=1e-8)


def compiled(kernel, *matrices, precision=DOUBLE, cutoff=0.0):
    """A function of an algebra and some matrices, recorded and run. No member may be left in doubt."""
    program = Program()
    output = kernel(recorded, *(program.read(*a.shape[1:]) for a in matrices))
    found, doubtful = Executable(output).run([np.ascontiguousarray(a) for a in matrices], None, precision, cutoff)
    assert not doubtful.size
    return found


@given(**shapes, single=st.booleans())
def test_a_program_does_what_the_same_code_does_to_arrays(seed, count, b, reach, single):
    rng, w = np.random.default_rng(seed), b * reach
    signs = rng.choice([-1.0, 1.0], w)

    def kernel(algebra, a, x):
        turned = algebra.mirror(a, b) + 2j * np.eye(w)
        solved = algebra.solve(turned, x[:, :, :b] - 0.5 * x.conj()[:, :, b:])
        square = -solved @ (x.swapaxes(-1, -2) * signs)[:, :b, :] + algebra.inverse(a + 3j * np.eye(w))
        ratio = algebra.log_ratio([(turned, a), (a, 4j * np.eye(w))], [(turned, turned)])
        return algebra.assembled(w + 2, w + 1, {(0, 0): square, (w, w): ratio, (w + 1, 0): np.ones((1, w))})

    matrices = resolvent(rng, count, w), noise(rng, count, w, 2 * b)
    found = compiled(kernel, *matrices, precision=SINGLE if single else DOUBLE)
    np.testing.assert_allclose(found, kernel(plain, *matrices), atol=2e-4 if single else 1e-11)


@given(seed=shapes["seed"], count=st.integers(1, 40), bonds=st.integers(1, 9))
def test_bloch_sums_agree_with_numpy(seed, count, bonds):
    rng = np.random.default_rng(seed)
    k, vectors, table = rng.normal(size=(count, 3)), 3 * rng.normal(size=(bonds, 3)), noise(rng, bonds, 2, 2)
    program = Program()
    output = program.bloch_sum(program.phases(program.next_input(), vectors), lambda z: z * table, 2)
    expected = -np.tensordot(np.exp(2j * np.pi * k @ vectors.T), 2j * table, axes=1)
    np.testing.assert_allclose(Executable(output).run([k], 2j)[0], expected, atol=1e-12)


def damped(rng, count, w):
    """A step with one to three waves that hardly decay, and the rest evanescent."""
    moduli = np.where(np.arange(w) < rng.integers(1, 4), 0.98, rng.uniform(0.02, 0.6, (count, w)))
    modes = np.eye(w) + 0.3 * noise(rng, count, w, w) / np.sqrt(w)
    return modes * (moduli * np.exp(2j * np.pi * rng.random((count, w))))[:, None] @ np.linalg.inv(modes)


@given(
    **shapes,
    same=st.booleans(),
    steps=st.sets(st.integers(1, 150), min_size=1, max_size=9),
    cutoff=st.sampled_from([0.0, 1e-9, 1e-5]),
)
def test_round_trips_at_low_rank_agree_with_whole_matrices_to_the_cutoff(seed, count, b, reach, same, steps, cutoff):
    rng, w = np.random.default_rng(seed), b * reach

    def kernel(algebra, *matrices):
        there = plain.Way(*matrices[:3])
        back = there if same else plain.Way(*matrices[3:])
        return algebra.round_trips(there, back, np.array(sorted(steps), dtype=float), np.array([1.0, 0.3]))

    ways = [[damped(rng, count, w), *(0.2 * noise(rng, 2, count, w, w) / np.sqrt(w))] for _ in range(2)]
    matrices = [*ways[0], *ways[1]]
    np.testing.assert_allclose(
        compiled(kernel, *matrices, cutoff=cutoff), kernel(plain, *matrices), atol=cutoff + 1e-12
    )


@given(seed=shapes["seed"], count=shapes["count"], w=st.integers(6, 14), signed=st.booleans())
def test_a_lead_with_few_lasting_waves_is_finished_at_low_rank(seed, count, w, signed):
    """Two orbitals carry waves near the real axis, and the others lie far from it."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(count, w, w)) if signed else noise(rng, count, w, w)
    diagonal = (
        np.diag([0.3, -0.5, *np.linspace(6, 12, w - 2)]) + 1e-4j * np.eye(w) + 0.1 * (mixing + plain.dagger(mixing))
    )
    upper = np.eye(w) + 0.1 * mixing[::-1]
    found = compiled(
        lambda algebra, a, up: algebra.semi_infinite(a, up, np.ones(w) if signed else None), diagonal, upper + 0j
    )
    np.testing.assert_allclose(found, diagonal - plain.dagger(upper) @ np.linalg.solve(found, upper), atol=1e-8)
    np.testing.assert_allclose(found, plain.semi_infinite(diagonal, upper), atol=1e-8)


@given(**shapes)
def test_chains_that_are_not_hermitian_agree_with_numpy(seed, count, b, reach):
    rng, w = np.random.default_rng(seed), b * reach
    a, upper = resolvent(rng, count, w) + 2j * np.eye(w), noise(rng, count, w, w)
    lower = plain.dagger(upper) + 0.1 * noise(rng, count, w, w)
    np.testing.assert_allclose(*(x.semi_infinite(a, upper, None, lower) for x in (tuned, plain)), atol=1e-8)
    column = column_of(rng, count, w, b)
    row = plain.dagger(column[:, :w]) + 0.1 * noise(rng, count, b, w)
    np.testing.assert_allclose(*(x.advance(a, column, 3, None, row) for x in (tuned, plain)), atol=1e-8)


@given(**shapes)
def test_symmetric_chains_take_the_same_values_at_half_the_work(seed, count, b, reach):
    rng, w = np.random.default_rng(seed), b * reach
    signs = rng.choice([-1.0, 1.0], b)
    phase = np.tile(np.sqrt(signs + 0j), reach + 1)

    def gauge(a):
        return phase[: a.shape[-2], None].conj() * a * phase[: a.shape[-1]]

    def block(*shape):
        a = rng.normal(size=(*shape, shape[-1]))
        return gauge(a + a.swapaxes(-1, -2) + 0.5j * np.eye(shape[-1]))

    column = np.concatenate([gauge(rng.normal(size=(count, w, b))), block(count, b)], axis=1)
    cases = {
        "semi_infinite": (block(count, w), gauge(rng.normal(size=(count, w, w)))),
        "advance": (block(count, w), column, 2),
    }
    for name, arguments in cases.items():
        np.testing.assert_allclose(getattr(tuned, name)(*arguments, signs), getattr(plain, name)(*arguments), atol=1e-8)

    def ratio(algebra, a, x, y):
        return algebra.log_ratio([(a, x)], [(a, y)], signs)

    matrices = block(3, count, w)
    np.testing.assert_allclose(compiled(ratio, *matrices), ratio(plain, *matrices), atol=1e-8)


@given(seed=shapes["seed"], count=st.integers(1, 300), step=st.sampled_from([0.02, -0.02]))
def test_the_compiled_integrator_agrees_with_the_banded_one(seed, count, step):
    rng = np.random.default_rng(seed)
    b = rng.uniform(0.1, 2, count)
    c = rng.uniform(-3, 6, count)
    found = np.empty((2, count))
    expected = np.empty((2, count))
    native.shoot(*found, b, c, count, step)
    plain.shoot(*expected, b, c, count, step)
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_a_chain_has_the_analytic_surface():
    z = np.array([0.3 + 0.01j, -3 + 0.2j])
    exact = (z + np.sqrt(z - 2) * np.sqrt(z + 2)) / 2
    np.testing.assert_allclose(tuned.semi_infinite(z[:, None, None], np.ones((2, 1, 1)))[:, 0, 0], exact, atol=1e-10)


def test_a_vanishing_pivot_falls_back_on_lapack():
    swap = np.array([[[0, 2], [2, 1]], [[1e-13, 2], [2, 1]], [[3, 0], [0, 1]]], dtype=complex)
    np.testing.assert_allclose(tuned.inverse(swap), np.linalg.inv(swap), atol=1e-14)
    np.testing.assert_allclose(tuned.log_det(swap), np.log([4, 4, 3]), atol=1e-12)


def test_a_lead_on_the_real_axis_reports_its_cap():
    with pytest.raises(ConvergenceError, match="doublings"):
        tuned.semi_infinite(np.array([[[0.3 + 0j]]]), np.ones((1, 1, 1)))


def test_many_processes_start_on_a_cold_shared_or_unwritable_cache(tmp_path):
    code = (
        "import sys, numpy; from iec.kernels import native; u, v, zero = numpy.zeros((3, 101));"
        "native.shoot(u, v, zero, zero, 101, 0.02); print(round(numpy.log(u[-1]), 7), 'numba' in sys.modules)"
    )

    def start(folder):
        environment = os.environ | {"IEC_CACHE_DIR": str(folder)}
        return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)

    (tmp_path / "file").touch()
    shared = tmp_path / "shared"
    for process in [start(shared), start(shared), start(tmp_path / "file" / "below")]:
        assert process.communicate()[0].split()[0] == "2.0"
    assert len(list(shared.iterdir())) == 1
    assert start(shared).communicate()[0].split() == ["2.0", "False"]


def test_all_machine_code_stands_alone():
    """If it called into Numba's runtime it could not be cached, and every run would compile it again."""
    for precision in (SINGLE, DOUBLE):
        compiled(lambda algebra, a: algebra.inverse(a), np.ones((1, 1, 1), dtype=complex), precision=precision)
    native.shoot(*np.zeros((4, 9)), 9, 0.1)
    for kernel in (KERNEL, *MACHINES):
        assert read_cached(native.cache_name(kernel))


def test_the_cache_name_follows_numba_and_its_settings(monkeypatch, tmp_path):
    names = [native.cache_name(KERNEL)]
    monkeypatch.setenv("NUMBA_NUM_THREADS", os.environ.get("NUMBA_NUM_THREADS", "1"))
    assert native.cache_name(KERNEL) == names[0]
    for setting, value in {"NUMBA_CPU_NAME": "generic", "NUMBA_OPT": "1"}.items():
        monkeypatch.setenv(setting, value)
        names.append(native.cache_name(KERNEL))
    (tmp_path / "numba").mkdir()
    (tmp_path / "numba" / "__init__.py").touch()
    (tmp_path / "numba" / "_version.py").write_text("version = 'another'")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    names.append(native.cache_name(KERNEL))
    assert len(set(names)) == 4


@pytest.mark.long
def test_the_narrowest_registers_give_the_same_numbers(deck):
    """Those of any 64-bit processor: two lanes, and on x86 smaller tiles and no fused multiply-add."""
    deck.write_text(co_cu({"spacer_planes": [1, 5, 12, 30], "orientation": "111"}, coupling={"mesh": 4}).text)
    done = command("run", deck, "--threads", 1, env={"NUMBA_CPU_NAME": "generic"})
    assert done.returncode == 0
    assert "No kernels" not in done.stderr
    expected = run(iec.load_deck(deck))["coupling/J"]
    np.testing.assert_allclose(iec.open_results("deck.h5")["coupling/J"], expected, atol=1e-10)


@pytest.mark.parametrize("broken", [["loaded"], ["loaded", "compiled"]])
def test_a_failure_of_the_loader_falls_back(broken):
    """First on Numba's own way of running the kernel, and then on NumPy."""
    code = (
        "import numpy as np; from iec.kernels import native, objects\n"
        + "".join(f"objects.{name} = lambda *given: 1 / 0\n" for name in broken)
        + "u, v, zero = np.zeros((3, 101)); native.shoot(u, v, zero, zero, 101, 0.01); print(u[-1])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert float(done.stdout) == pytest.approx(np.e, rel=1e-10)  # u' = u
    assert ("No kernels were compiled" in done.stderr) == ("compiled" in broken)


def test_both_models_give_the_same_numbers_without_a_compiler(deck, toy_results, tmp_path):
    environment = {"NUMBA_DISABLE_JIT": "1", "IEC_CACHE_DIR": str(tmp_path / "cold")}
    assert "NUMBA_DISABLE_JIT" in command("run", deck, "--threads", 1, env=environment).stderr
    np.testing.assert_allclose(iec.open_results("deck.h5")["coupling/J"], toy_results["coupling/J"], atol=1e-12)
    compiled = run(crystal("fcc", 4.05, "Al", model={"k_density": 6}))
    deck.write_text(compiled.deck)
    assert command("run", deck, "--threads", 1, "--force", env=environment).returncode == 0
    np.testing.assert_allclose(iec.open_results("deck.h5")["crystal/centre"], compiled["crystal/centre"], atol=1e-5)


def test_a_damaged_cache_entry_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("IEC_CACHE_DIR", str(tmp_path))
    write_cached("entry", b"machine code")
    assert read_cached("entry") == b"machine code"
    (tmp_path / "entry").write_bytes((tmp_path / "entry").read_bytes()[:-1])
    assert read_cached("entry") is None
