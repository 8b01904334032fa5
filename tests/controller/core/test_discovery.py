import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comms.frame import MAX_DATAGRAM_BYTES
from comms.guard import overhead_bytes
from controller.core.discover.exchange import Exchange
from controller.core.discover.totals import Packing, Totals
from controller.core.plan import Plan
from grid_models.site.site_file import build_site

MACHINE = {"name": "g", "kind": "rotating", "kva": 100, "inertia_s": 1}


def site_of(size, links, discovery="exact", grades=1):
    buses = [{"name": bus, "load": [{"name": "a", "grade": grades, "kw": 1}]} for bus in range(size)]
    buses[0]["generator"] = [MACHINE]
    document = {"format": 1, "name": "s", "bus": buses, "radio": {"links": links}}
    return build_site(document | {"protection": {"discovery": discovery}})


class Air:
    """Exchanges that take their turns in order, over links that lose frames."""

    def __init__(self, site, seed):
        self.plan, self.rng, self.t = Plan(site), random.Random(seed), 0.0
        self.agents = {bus: Exchange(self.plan, bus) for bus in range(len(site.buses))}
        self.loads_kw = [self.rng.randint(1, 500) for _ in site.buses]
        for bus, agent in self.agents.items():
            agent.start(0.0, 1000.0)
            agent.contribute(Totals(self.loads_kw[bus]))

    def run(self, frames, loss):
        for _ in range(frames * len(self.agents)):
            bus, agent = min(self.agents.items(), key=lambda entry: entry[1].link.clock.deadline)
            self.t = agent.link.clock.deadline
            payload = agent.send(self.t, *agent.link.take_turn(self.t), None, 0, True).payload
            for near in agent.neighbours:
                if near in self.agents and self.rng.random() >= loss:
                    assert self.agents[near].receive(self.t, bus, payload)

    def totals(self):
        return [agent.gather(self.t)[0] for agent in self.agents.values()]


@st.composite
def connected(draw):
    size = draw(st.integers(2, 9))
    links = {(draw(st.integers(0, bus - 1)), bus) for bus in range(1, size)}
    more = draw(st.lists(st.tuples(st.integers(0, size - 1), st.integers(0, size - 1)), max_size=4))
    return size, sorted(links | {(a, b) for a, b in more if a < b})


@settings(max_examples=15)
@given(connected(), st.floats(0, 0.25), st.integers(0, 1000))
def test_consensus_keeps_its_sum_under_loss(graph, loss, seed):
    air = Air(site_of(*graph, "consensus"), seed)
    air.run(2, 0)
    for agent, kw in zip(air.agents.values(), air.loads_kw, strict=True):
        agent.consensus.track([kw, 0, 0, 0, 0])
    air.run(30, loss)
    air.run(400 if graph[0] > 4 else 150, 0)
    for agent in air.agents.values():
        assert agent.consensus.x[0] * graph[0] == pytest.approx(sum(air.loads_kw), rel=1e-4)


@settings(max_examples=25)
@given(connected(), st.floats(0, 0.5), st.integers(0, 1000))
def test_an_exact_total_is_always_the_sum_of_the_buses_that_it_names(graph, loss, seed):
    air = Air(site_of(*graph), seed)
    for _ in range(25):
        air.run(1, loss)
        for found in air.totals():
            assert found.load_kw == sum(kw for bus, kw in enumerate(air.loads_kw) if found.members >> bus & 1)
    air.run(3 * graph[0], 0)
    assert {found.load_kw for found in air.totals()} == {sum(air.loads_kw)}


@pytest.mark.parametrize("dead", range(6))
def test_a_ring_closes_round_a_dead_agent(dead):
    air = Air(site_of(6, [(bus, (bus + 1) % 6) for bus in range(6)]), dead)
    air.run(20, 0)
    del air.agents[dead]
    air.run(60, 0)
    assert {found.load_kw for found in air.totals()} == {sum(air.loads_kw) - air.loads_kw[dead]}


def test_the_age_of_data_grows_with_its_distance():
    air = Air(site_of(8, [(bus, bus + 1) for bus in range(7)]), 0)
    air.run(30, 0)
    ages = [air.t - min(b.oldest_t for b in air.agents[bus].gather(air.t)[1].values()) for bus in (0, 3)]
    assert 7 * air.plan.slot_s <= ages[0] <= 8 * air.plan.frame_s
    assert ages[1] < ages[0]


@pytest.mark.parametrize("discovery", ["exact", "consensus"])
def test_a_frame_fits_at_the_largest_site(discovery):
    links = [(0, bus) for bus in range(1, 25)] + [(bus - 1, bus) for bus in range(25, 2000)]
    agent = Exchange(Plan(site_of(2000, links, discovery, grades=12)), 0)
    agent.start(0.0, 0.0)
    for peer in agent.link.peers.values():
        peer.heard_t = 0.0
    sizes = [len(agent.send(0.0, index, None, None, 0, True).payload) for index in range(20)]
    assert max(sizes) + overhead_bytes(24) <= MAX_DATAGRAM_BYTES


@given(st.lists(st.integers(-400_000_000, 400_000_000), min_size=2, max_size=5))
def test_packed_totals_add_and_subtract_exactly(watts):
    packing = Packing(5, 2)
    packed = [
        packing.pack(Totals(lost_kw=w / 1000, shed_kw=[0, -w / 1000], members=1 << n)) for n, w in enumerate(watts)
    ]
    rest = packing.unpack((sum(packed) & packing.mask) - packed[0] & packing.mask)
    assert (rest.lost_kw, rest.shed_kw) == (sum(watts[1:]) / 1000, [0, -sum(watts[1:]) / 1000])
    assert rest.members == 2 ** len(watts) - 2
