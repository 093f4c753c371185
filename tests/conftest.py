import os
import shutil
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from helpers import run, toy, toy_text

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Hypothesis also draws numbers from the source of whatever modules are loaded. The examples would then change with
# every edit, and with the order in which a worker meets the tests. It has no public switch for that.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_addoption(parser):
    parser.addoption("--iec-cache", metavar="FOLDER", help="Keep compiled kernels and potentials here between runs.")


def pytest_configure(config):
    """The tests start from an empty cache of their own, which workers and child processes inherit."""
    if hasattr(config, "workerinput"):
        return
    folder = config.getoption("--iec-cache")
    if folder is None:
        folder = tempfile.mkdtemp(prefix="iec-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["IEC_CACHE_DIR"] = os.path.abspath(folder)


@pytest.fixture
def deck(tmp_path, monkeypatch):
    """The toy deck as deck.toml, in a fresh working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck.toml").write_text(toy_text())
    return tmp_path / "deck.toml"


@pytest.fixture(scope="session")
def toy_results():
    return run(toy())
