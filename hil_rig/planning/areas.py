"""Tang et al.'s control areas: one below each bank of tap changers."""

import re

import numpy as np

from edge_controller.laws.coordinators.area import AreaPlan, Child
from hil_rig.planning.feeder_model import FeederModel, GridDevice, Part, Parts
from hil_rig.planning.network import Node
from hil_rig.planning.opendss import UnplannableError

_INTERVAL_S = 300.0
_ITERATIONS = 40
_NARROWER_PU = 0.01


def plan_areas(feeder_model: FeederModel) -> tuple[Parts, dict[str, str]]:
    """The areas' parts, and each site's area. A site above every tap changer has none."""
    network = feeder_model.network
    banks: dict[int, list[GridDevice]] = {}
    for device in feeder_model.switchgear:
        if device.tap_pu:
            banks.setdefault(device.bus, []).append(device)
    if bypassed := [bank[0].name for bus, bank in banks.items() if network.is_bypassed(bus)]:
        raise UnplannableError(
            f"a loop passes round {bypassed[0]}, so no area lies below it. Leave it out of "
            "plan.switchgear",
            "local, neighbour, coordinated, dual-ascent and projected-newton",
        )
    names = {
        bus: feeder_model.new_name("area-" + re.sub(r"[^\w-]", "_", network.buses[bus].name)[:48])
        for bus in banks
    }
    head_of = [
        next((k for k in network.path(bus) if k in banks), None)
        for bus in range(len(network.buses))
    ]
    above = {bus: head_of[network.buses[bus].parent] if bus else None for bus in banks}
    narrower_pu = min(_NARROWER_PU, (feeder_model.high_pu - feeder_model.low_pu) / 4)

    parts = {}
    for head, bank in banks.items():
        stations = [s for s in feeder_model.stations if head_of[s.node.bus] == head]
        # Seen from here, a child area is an injection just above its tap changers.
        boundaries = {
            child: [Node(network.buses[child].parent, p) for g in banks[child] for p in g.phases]
            for child in banks
            if above[child] == head
        }
        groups = [*([station.node] for station in stations), *boundaries.values()]
        nodes = [node for group in groups for node in group]
        means = np.zeros((len(groups), len(nodes)))
        ends = np.cumsum([len(group) for group in groups])
        for row, (group, end) in enumerate(zip(groups, ends, strict=True)):
            means[row, end - len(group) : end] = 1 / len(group)
        among = means @ network.sensitivity(nodes, nodes, below=head) @ means.T

        loaded = network.nodes([bus for bus, its_head in enumerate(head_of) if its_head == head])
        load_kva = network.loads_kva(loaded)
        per_load = -(means @ network.sensitivity(nodes, loaded, below=head) @ load_kva.conj()).real
        pv_kw = np.array([station.kva for station in stations])
        parent = above[head]
        plan = AreaPlan(
            parent=None if parent is None else names[parent],
            children={
                names[child]: Child(
                    per_kw=among[:, column].real.tolist(), per_kvar=among[:, column].imag.tolist()
                )
                for column, child in enumerate(boundaries, len(stations))
            },
            sites=[station.name for station in stations],
            per_load=per_load.tolist(),
            per_pv=(among[:, : len(stations)].real @ pv_kw).tolist(),
            load_kw=float(load_kva.sum().real),
            load_kvar=float(load_kva.sum().imag),
            pv_kw=float(pv_kw.sum()),
            tap_pu=bank[0].tap_pu,
            low_pu=feeder_model.low_pu + narrower_pu,
            high_pu=feeder_model.high_pu - narrower_pu,
            # A round must end before the next begins, with time for the taps to move.
            interval_s=max(
                feeder_model.interval_s or _INTERVAL_S, 2 * _ITERATIONS * feeder_model.period_s
            ),
            iterations=_ITERATIONS,
        )
        parts[names[head]] = Part(plan, "area", [device.name for device in bank])
    heads = {station.name: head_of[station.node.bus] for station in feeder_model.stations}
    return parts, {site: names[head] for site, head in heads.items() if head is not None}
