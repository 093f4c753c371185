"""The tuned kernels against the plain NumPy route, and the cache of their machine code."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iec.errors import ConvergenceError
from iec.kernels import plain, tuned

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


@given(**shapes)
def test_joined_ratios_agree_with_numpy(seed, count, b, reach):
    rng, w = np.random.default_rng(seed), b * reach
    ends, window = resolvent(rng, 2, 2, count, w), resolvent(rng, count, w)
    arguments = (*ends, window, column_of(rng, count, w, b), np.array([0, 1, 4]), np.array([0.4, 2.0]), 0.0)
    np.testing.assert_allclose(tuned.joined_ratios(*arguments), plain.joined_ratios(*arguments), atol=1e-9)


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
    joined = (*block(2, 2, count, w), block(count, w), column, np.array([0, 3]), np.array([0.7]), 0.0)
    cases = {
        "semi_infinite": (block(count, w), gauge(rng.normal(size=(count, w, w)))),
        "advance": (block(count, w), column, 2),
    }
    for name, arguments in (cases | {"joined_ratios": joined}).items():
        np.testing.assert_allclose(getattr(tuned, name)(*arguments, signs), getattr(plain, name)(*arguments), atol=1e-8)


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
        "import sys, numpy; from iec.kernels import tuned;"
        "print(round(tuned.log_det(numpy.e * numpy.eye(2)[None])[0], 9), 'numba' in sys.modules)"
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


def test_a_damaged_cache_entry_is_ignored(tmp_path, monkeypatch):
    from iec.files import read_cached, write_cached

    monkeypatch.setenv("IEC_CACHE_DIR", str(tmp_path))
    write_cached("entry", b"machine code")
    assert read_cached("entry") == b"machine code"
    (tmp_path / "entry").write_bytes((tmp_path / "entry").read_bytes()[:-1])
    assert read_cached("entry") is None
