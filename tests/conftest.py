import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from helpers import run, toy, toy_text

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def deck(tmp_path, monkeypatch):
    """The toy deck as deck.toml, in a fresh working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck.toml").write_text(toy_text())
    return tmp_path / "deck.toml"


@pytest.fixture(scope="session")
def toy_results():
    return run(toy())
