"""Who gets which work, with no processes: the dispatcher and the roster on an imagined clock."""

import heapq
import itertools
import logging
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iec.parallel.dispatch import Dispatcher, Ticket
from iec.parallel.hearing import listening
from iec.parallel.roster import Roster
from iec.parallel.team import Team


def simulated(durations, speeds, threads=1):
    """When the last ticket is first answered, and how many each rank was given. A rank of speed 0 never answers."""
    dispatcher = Dispatcher(0, threads)
    dispatcher.hire(range(len(speeds)))
    tickets = [Ticket(seconds, None) for seconds in durations]
    dispatcher.add(tickets)
    free = np.zeros((len(speeds), threads))
    given_to = np.zeros(len(speeds), dtype=int)
    answers = []
    now = 0.0
    for _ in range(10**5):
        for bundle in dispatcher.assign(now):
            given_to[bundle.rank] += len(bundle.tickets)
            if speeds[bundle.rank]:
                seconds = sum(ticket.item for ticket in bundle.tickets) / speeds[bundle.rank]
                thread = bundle.rank, free[bundle.rank].argmin()
                free[thread] = max(free[thread], now) + seconds
                heapq.heappush(answers, (free[thread], bundle.number, seconds))
        if answers and answers[0][0] <= now + 0.005:
            now, number, seconds = heapq.heappop(answers)
            for ticket in dispatcher.answered(number, seconds).tickets:
                ticket.done = True
            if all(ticket.done for ticket in tickets):
                return now, given_to
        else:
            now += 0.005
    pytest.fail("Some tickets were never answered.")


@given(
    seed=st.integers(0, 10**6),
    ranks=st.integers(1, 140),
    threads=st.integers(1, 3),
    count=st.integers(1, 300),
    seconds=st.sampled_from([1e-4, 0.02, 0.5]),
)
def test_equal_ranks_finish_within_a_few_items_of_each_other(seed, ranks, threads, count, seconds):
    durations = seconds * np.random.default_rng(seed).uniform(0.7, 1.3, count)
    workers = threads * (ranks - 1 if ranks > 128 else ranks)  # a leader with a large crew does no items
    assert simulated(durations, np.ones(ranks), threads)[0] <= durations.sum() / workers + 3 * durations.max()


@pytest.mark.parametrize("speed", [0.1, 0.001, 0])
def test_a_slow_or_silent_rank_delays_nobody(speed):
    durations = np.full(400, 0.02)
    without = simulated(durations, [1, 1, 1])[0]
    seconds, given_to = simulated(durations, [1, 1, 1, speed])
    assert seconds < without + 0.15
    assert given_to[3] < 0.1 * len(durations)


def test_a_long_item_is_not_repeated_while_there_is_other_work_nor_on_every_rank():
    seconds, given_to = simulated([10.0] + [0.02] * 500, np.ones(2))
    assert seconds < 10.1
    assert simulated([10.0] + [0.02] * 500, np.ones(30))[1].sum() <= 501 + 5
    assert given_to.sum() <= 501 + 2  # at last the long item, and one that waited behind it. This first allowed one


@given(ranks=st.integers(1, 30), cases=st.integers(1, 60), seed=st.integers(0, 10**6))
def test_every_case_is_led_once_and_no_rank_is_idle(ranks, cases, seed):
    rng = np.random.default_rng(seed)
    roster = Roster(ranks, cases)
    led = []
    while roster.cases:
        assert sorted(itertools.chain(roster.cases, *roster.crews.values())) == list(range(ranks))
        assert np.ptp([len(crew) for crew in roster.crews.values()]) <= 1
        leader = rng.choice(list(roster.cases))
        led.append(roster.cases[leader])
        roster.finish(leader)
    assert sorted(led) == list(range(cases))


def test_the_sums_inside_a_long_item_are_shared_and_those_inside_the_others_are_not():
    team = Team(threads=2)

    def outer(_):
        here = threading.get_ident()
        return team.map("inner", lambda _: threading.get_ident() != here, range(4), np.zeros(4), key=None).all()

    assert team.map("outer", outer, range(3), np.zeros(3), seconds=[0.01, 9.0, 0.01]).tolist() == [0, 1, 0]


def test_warnings_come_in_the_order_of_the_items_and_reach_all_who_share_the_work():
    team = Team(threads=3)

    def work(number):
        logging.getLogger("iec").warning(f"item {number}")
        return number

    for _ in range(2):
        with listening() as heard:
            team.once("key", lambda: team.map("noisy", work, range(20), np.zeros(20)))
        assert heard == [f"item {number}" for number in range(20)]


def test_the_only_item_of_a_sum_stays_at_home_or_comes_back_from_a_silent_rank():
    assert simulated([0.1], [1, 0, 0])[0] == pytest.approx(0.1)
    assert simulated([0.1], [0, 1, 1])[0] < 1
