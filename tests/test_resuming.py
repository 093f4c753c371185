"""Every resumed run makes progress, and takes from a checkpoint only what is its own."""

import contextlib

import numpy as np
import pytest

from helpers import run, toy
from iec.errors import ConvergenceError, Stopped
from iec.parallel.checkpoint import Checkpoint
from iec.parallel.team import Team
from iec.parallel.workers import Threads
from iec.runner import cases


def resumed(folder, deadline=np.inf):
    """A new team that starts from the folder's checkpoint, if there is one, and saves after every item."""
    checkpoint = Checkpoint(folder / "checkpoint", "deck", interval=0)
    if checkpoint.path.exists():
        checkpoint.entries = checkpoint.read()
    return Team(checkpoint=checkpoint, deadline=deadline)


def finished(folder, program, most):
    """What a program gives when it is resumed again and again, always out of time."""
    for _ in range(most):
        with contextlib.suppress(Stopped):
            return program(resumed(folder, deadline=-np.inf))
    pytest.fail(f"No end after {most} runs.")


def squares(team, values, **options):
    return team.map("squares", np.square, values, np.zeros(len(values)), **options)


def test_an_iteration_gains_a_step_in_every_run(tmp_path):
    def newton(team):
        step, root = team.restore("root of 2") or (0, 1.0)
        while step < 6:
            team.keep("root of 2", [step, root])  # the first time, this is the state just restored
            root = root - (squares(team, [root] * 5, key=None)[0] - 2) / (2 * root)
            step = step + 1
        return root

    assert finished(tmp_path, newton, most=7) == newton(Team()) == pytest.approx(2**0.5)


def test_work_that_is_not_saved_or_that_fails_is_no_progress(tmp_path):
    def hopeless(_):
        raise ConvergenceError("No.")

    def program(team):
        squares(team, range(9), key=None)
        with contextlib.suppress(ConvergenceError):
            team.map("hopeless", hopeless, [0], np.zeros(1))
        squares(team, range(9), key=None)
        return squares(team, range(6)).tolist()

    # A run that is out of time stops after one item, so six need seven runs. With two at a time, this allowed four.
    assert finished(tmp_path, program, most=7) == [0, 1, 4, 9, 16, 25]


def test_skipping_work_renames_no_other_sum(tmp_path):
    first = resumed(tmp_path)
    first.once("cached next time", lambda: squares(first, [1, 2]))
    squares(first, [3, 4], key=None)
    squares(first, [5, 6])
    assert squares(resumed(tmp_path), [0, 0]).tolist() == [25, 36]


def test_a_failure_that_does_not_recur_mixes_up_no_sums(tmp_path):
    def task(team, values):
        team.once("common to a and b", lambda: squares(team, [1, 2]))
        return squares(team, values).tolist()

    def exhausted():
        raise MemoryError

    first = resumed(tmp_path)
    assert "memory" in str(first.attempt(lambda: first.once("a", exhausted)))
    first.once("b", lambda: task(first, [3, 4]))
    second = resumed(tmp_path)
    assert second.once("a", lambda: task(second, [5, 6])) == [25, 36]
    assert second.once("b", lambda: task(second, [0, 0])) == [9, 16]


def test_items_whose_inner_sums_are_shared_are_saved_one_by_one(tmp_path):
    done = []

    def program(team):
        team.workers = Threads(16)

        def work(number):
            done.append(number)
            return squares(team, [number] * 3, key=None).sum()

        return team.map("long", work, range(4), np.zeros(4), seconds=[60.0] * 4).tolist()

    with pytest.raises(Stopped):
        program(resumed(tmp_path, deadline=-np.inf))
    assert done == [0]
    assert finished(tmp_path, program, most=4) == [0, 3, 12, 27]
    assert done == [0, 1, 2, 3]


def test_two_sums_may_not_share_a_name():
    team = Team()
    squares(team, [1], key=np.zeros(2000))
    squares(team, [1], key=np.eye(2000)[1000])  # whose `repr` is the same
    with pytest.raises(AssertionError, match="Two sums"):
        squares(team, [2], key=np.zeros(2000))


def test_a_refinement_that_is_stopped_after_every_lot_ends_the_same(tmp_path):
    deck = toy({"temperature": 150, "tolerance": 3e-7})
    expected = run(deck)
    found = finished(tmp_path, lambda team: cases.run(deck, team), most=200)
    for path in expected:
        np.testing.assert_array_equal(found[path], expected[path], err_msg=path)
