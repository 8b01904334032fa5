from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from comms.slot_clock import SlotClock
from comms.slots import allocate, build_schedule, hops_from, seniority
from grid_models.site.site_file import load_site


@st.composite
def graphs(draw):
    size = draw(st.integers(1, 25))
    ends = st.integers(0, size - 1)
    links = {frozenset(pair) for pair in draw(st.lists(st.tuples(ends, ends), max_size=50)) if pair[0] != pair[1]}
    return [sorted(other for link in links if bus in link for other in link - {bus}) for bus in range(size)]


@given(graphs())
def test_no_two_agents_within_two_hops_share_a_slot(graph):
    slot_of = allocate(graph)
    for a, b in combinations(range(len(graph)), 2):
        assert slot_of[a] != slot_of[b] or hops_from(graph, a).get(b, 3) > 2
    degree = max(map(len, graph))
    assert set(slot_of) == set(range(max(slot_of) + 1))
    assert degree <= max(slot_of) <= degree**2


@given(graphs())
def test_each_part_of_a_graph_has_one_agent_without_a_senior_neighbour(graph):
    rank, _ = seniority(graph)
    leaders = [bus for bus, heard in enumerate(graph) if all(rank[near] > rank[bus] for near in heard)]
    assert len(leaders) == len({min(hops_from(graph, bus)) for bus in range(len(graph))})


@pytest.mark.parametrize(("case", "mmst"), [("case1", 4), ("case2", 3)])
def test_slot_counts_of_the_paper(case, mmst):
    graph = load_site(case).neighbours
    assert [build_schedule(graph, name).slots for name in ("mmst", "deterministic", "round-robin")] == [mmst, 6, 10]


def test_a_late_turn_is_skipped_and_counted():
    clock = SlotClock(build_schedule([[1], [0]], "mmst"), 1, 0.005)
    clock.start(0.0, 1000.0)
    assert clock.deadline == pytest.approx(0.005)
    assert clock.take_turn(0.004, 0) is None
    assert clock.take_turn(0.006, 0) == (100_000, None)
    assert clock.take_turn(0.0395, 0) is None
    assert (clock.missed, clock.deadline) == (3, pytest.approx(0.045))
