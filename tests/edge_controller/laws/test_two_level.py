"""Wang et al.'s two levels: ADMM among the dispatchers, and the consensus among the members."""

import random
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from edge_controller.laws.coordinators.admm import Demand
from edge_controller.laws.coordinators.admm_links import LinkedAdmm
from edge_controller.laws.coordinators.dispatcher_plan import Branch, Bus, DispatcherPlan
from edge_controller.laws.papers.aggregation import Capacity, Consensus
from edge_controller.peers.messages import LIMIT_BYTES, RoleMessage
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.planning.aggregators import owners_of, shared_out
from tests.support.files import STREET, lane, make_plant, set_source
from tests.support.rig import Rig

IN_PAIRS = {"plan": {"aggregator_size": 2}}
# A junction with two branches, one of which goes on.
TREE = DispatcherPlan(
    buses=[
        Bus(parent=parent, r_pu=2e-3, x_pu=2e-3, load_kw=2.0, load_kvar=1.0, leader=leader)
        for parent, leader in ((0, None), (1, "a"), (1, "b"), (3, "c"))
    ],
    source_pu=1.01,
    load=1.0,
    base_kva=100.0,
    relaxation=1.7,
    tolerance=1e-8,
)
NAMES = {name: name for name in "abc"}


def with_demands(parts, owners):
    waiting = {name: iter(part.agents) for name, part in parts.items()}
    agents = [next(waiting[owners[k]]) for k in sorted(owners)]
    for k, agent in enumerate(agents):
        room = 0.05 * bool(k)
        agent.demand = Demand(p=1.2 * room, q_low=-room, q_high=room, v_low_pu=0.9, v_high_pu=1.05)
    return agents


@pytest.mark.parametrize("trouble", ["none", "losses", "a restart"])
def test_dispatchers_that_only_exchange_messages_find_what_one_alone_finds(trouble):
    whole = LinkedAdmm(TREE)
    with_demands({"": whole}, dict.fromkeys(range(1, 5), ""))
    for _ in range(20):
        whole.step({})
    plans, chance = shared_out(TREE, NAMES), random.Random(0)
    parts = {name: LinkedAdmm(plan) for name, plan in plans.items()}
    inboxes = {name: {} for name in parts}

    for cycle in range(1500):
        if cycle == 0 or (cycle, trouble) == (101, "a restart"):
            parts["b"] = LinkedAdmm(plans["b"])
            agents = with_demands(parts, owners_of(TREE.buses, NAMES))
        for name, part in parts.items():
            for to, values in part.say().items():
                if trouble != "losses" or chance.random() > 0.3:
                    inboxes[to][name] = values
        for name, part in parts.items():
            part.step(part.neighbours(inboxes[name]))

    assert whole.agents[-1].q < -0.01  # the limit binds
    assert [a.q for a in agents] == pytest.approx([a.q for a in whole.agents], abs=1e-4)
    assert max(part.primal + part.dual for part in parts.values()) < 1e-4


def test_each_dispatcher_is_given_only_its_own_aggregator(tmp_path):
    documents = documents_for(make_plant(tmp_path, feeder=STREET, **IN_PAIRS), "two-level")
    plans = {
        d["site"]["name"]: d["plan"] for d in documents if d["control"].get("role") == "dispatcher"
    }

    assert len(plans) == 12
    for name, plan in plans.items():
        leaders = [bus["leader"] for bus in plan["buses"] if "leader" in bus]
        assert leaders == [name.replace("dispatcher", "leader")]
        assert all(plans[below]["upstream"] == name for below in plan["downstream"])
    assert sum("upstream" not in plan for plan in plans.values()) == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"downstream": {"d": Branch(parent=9, r_pu=0.0, x_pu=0.0)}}, "one of the buses"),
        ({"upstream": "d", "buses": [TREE.buses[0]] * 2}, "only the first bus"),
        ({"upstream": "d", "downstream": {"d": Branch(parent=1, r_pu=0.0, x_pu=0.0)}}, "both"),
    ],
)
def test_a_plan_that_is_no_part_of_a_tree_is_refused(change, words):
    with pytest.raises(ValidationError, match=words):
        DispatcherPlan(**dict(TREE) | change)


@pytest.mark.parametrize(("mu_kvar", "wanted_kvar"), [(1.0, [0.5, 1, 1.5]), (-1.0, [-2, -1, 0])])
def test_members_share_by_the_limit_on_the_side_that_is_asked_for(mu_kvar, wanted_kvar):
    capacities = {"a": Capacity(4, 1), "b": Capacity(2, 2), "c": Capacity(0, 3)}
    line = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
    members = {name: Consensus("leader", line[name], 0.25) for name in line}
    inboxes = {"a": {"leader": {"mu": mu_kvar}}, "b": {}, "c": {}}

    for _ in range(200):
        for name, member in members.items():
            member.update(capacities[name], inboxes[name])
        for name, member in members.items():
            for to, values in member.say().items():
                inboxes[to][name] = values

    given_kvar = [member.q_kvar(capacities[name]) for name, member in members.items()]
    assert given_kvar == pytest.approx(wanted_kvar, abs=1e-3)


def test_a_site_that_cannot_inject_still_absorbs_its_share(tmp_path):
    def cannot_inject(k, reading):
        rating = replace(reading.rating, var_inject_max=0.0)
        return replace(reading, rating=rating) if k == 1 else reading

    rig = Rig(tmp_path, "two-level", houses=4)
    rig.spoil_reading = cannot_inject

    q_kvar = rig.run(100).q_kvar[-1]

    assert rig.laws() == {"two-level"}
    assert q_kvar == pytest.approx(q_kvar[0], rel=0.05)
    assert q_kvar[0] < -0.3


def test_members_that_never_talk_to_the_leader_do_their_share(tmp_path):
    rig, spoke, longest = Rig(tmp_path, "two-level", houses=4), set(), 0
    rig.run(60)
    deliver = rig.deliver

    def listen(group, message, now_s):
        nonlocal longest
        longest = max(longest, len(message.model_dump_json()))
        if "leader-1-1" in (message.site, message.to):
            spoke.update((message.site, message.to))
        deliver(group, message, now_s)

    rig.deliver = listen
    q_kvar = rig.run(40).q_kvar[-1]

    assert spoke == {"leader-1-1", "dispatcher-1-1", "h1", "h3"}
    assert q_kvar == pytest.approx(q_kvar[0], rel=0.05)
    assert q_kvar[0] < -0.3
    assert longest < LIMIT_BYTES / 2


@pytest.mark.parametrize("old", [{"h2"}, {"h1", "h3"}, {"leader-1-1"}, {"dispatcher-1-1"}])
@pytest.mark.slow
def test_a_gateway_that_knows_only_the_released_values_fits_in(tmp_path, old):
    released = {"mu", "rho", "flow", "hops", "v_low_pu", "v_high_pu", "p_kw", "q_kvar", "number"}
    released |= {"available_kw", "room_kvar", "reserve_kvar"}
    rig = Rig(tmp_path, "two-level", houses=4)
    deliver = rig.deliver

    def as_released(group, message, now_s):
        if {message.site, message.to} & old:
            values = {key: value for key, value in message.values.items() if key in released}
            message = RoleMessage(**dict(message) | {"values": values})
        deliver(group, message, now_s)

    rig.deliver = as_released
    record = rig.run(100)

    assert rig.laws() == {"two-level"}
    assert 1.04 < record.v_pu[-1].max() < 1.05
    assert record.q_kvar[-1] == pytest.approx(record.q_kvar[-1, 0], rel=0.05)


def test_a_released_plan_with_one_dispatcher_for_the_phase_still_runs(tmp_path):
    plant = make_plant(tmp_path, houses=4, **IN_PAIRS)
    documents = {d["site"]["name"]: d for d in documents_for(plant, "two-level")}
    plan, below = documents["dispatcher-1-1"]["plan"], documents.pop("dispatcher-1-2")["plan"]
    plan["buses"].append(below["buses"][0] | {"parent": 1})
    del plan["downstream"], plan["relaxation"]
    for leader in (documents[f"leader-1-{k}"]["plan"] for k in (1, 2)):
        leader |= {"dispatcher": "dispatcher-1-1", "pinned": leader["members"]}
    bench = MemoryBench(plant, list(documents.values()))

    states = [bench.step(index) for index in range(60)]

    assert bench.fallen_back() == []
    assert states[-1].v_pu.max() < 1.05 < states[0].v_pu.max()


@pytest.mark.slow
def test_a_dispatcher_that_falls_silent_takes_only_its_own_aggregator_with_it(tmp_path):
    rig = Rig(tmp_path, "two-level", houses=6, **IN_PAIRS)
    rig.run(130)
    assert rig.laws() == {"two-level"}

    rig.silenced = {"dispatcher-1-2"}
    parted = rig.run(100)
    assert [rig.law(f"h{k}") for k in (1, 3, 5)] == ["two-level", "local", "two-level"]
    rig.silenced = set()
    back = rig.run(150)

    assert rig.laws() == {"two-level"}
    assert max(parted.v_pu[-1].max(), back.v_pu[-1].max()) < 1.05


@pytest.mark.slow
def test_a_peak_that_vars_cannot_hold_is_left_to_local_only_while_it_lasts(tmp_path):
    rig = Rig(tmp_path, "two-level", feeder=lane(tmp_path, houses=4), **IN_PAIRS)
    set_source(rig.plant, 1.045)
    peak = rig.run(150)
    assert rig.law("h4") == "local"

    set_source(rig.plant, 1.02)
    after = rig.run(60)

    assert rig.laws() == {"two-level"}
    assert np.max([peak.v_pu[-1], after.v_pu[-1]]) < 1.051


@pytest.mark.full
@pytest.mark.parametrize("liar", ["dispatcher-1-1", "dispatcher-1-2", "leader-1-2", "h2"])
def test_it_recovers_from_a_gateways_nonsense_by_the_next_dispatch(tmp_path, liar):
    rig, chance = Rig(tmp_path, "two-level", houses=4, **IN_PAIRS), random.Random(0)
    deliver = rig.deliver

    def lie(group, message, now_s):
        if message.site == liar:
            values = {
                key: chance.choice((value, value, 0.0, -1.0, 7.0, 1e12, -1e12))
                for key, value in message.values.items()
            }
            message = RoleMessage(**dict(message) | {"values": values})
        deliver(group, message, now_s)

    rig.run(60)
    rig.deliver = lie
    rig.run(40)
    rig.deliver = deliver
    after = rig.run(1000)

    assert rig.laws() == {"two-level"}
    assert after.v_pu[-1].max() < 1.05
