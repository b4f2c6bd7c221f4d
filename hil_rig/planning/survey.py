"""The feeder as the planners of the papers' laws see it."""

import numpy as np

from edge_controller.control.gains import loop_gain_for
from edge_controller.laws import LAWS
from hil_rig.planning.admittance_network import AdmittanceNetwork
from hil_rig.planning.feeder_model import FeederModel, GridDevice, merge_stations
from hil_rig.planning.network import Network, Node
from hil_rig.planning.opendss import NotRadialError, UnplannableError, read_network
from hil_rig.planning.response import slowest_response_s
from hil_rig.planning.switchgear import allowed_switchgear, switch_name
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.switchgear import Capacitor, TapChanger
from sim_plant.plant import Plant

_NEED_A_TREE = ("two-level",)
_SPANS = (1, 3**0.5, 2)  # of the voltage to neutral: across a phase, two phases, and two legs
_FULL_HASTE_GAIN = 0.23  # a lag of one period: the delay for which a loop gain of a half is safe


def survey(plant: Plant, model: Feeder, law: str) -> FeederModel:
    scenario = plant.scenario
    network: Network
    if law in _NEED_A_TREE:
        network, nodes = _tree(model)
    else:
        network = AdmittanceNetwork(model)
        nodes = [network.node_at(site.terminal) for site in model.sites]
    places = {bus.name: k for k, bus in enumerate(network.buses)}
    switchgear = [
        GridDevice(
            name=switch_name(switch),
            bus=places[switch.bus],
            phases=[network.buses[places[switch.bus]].phases.get(n, n - 1) for n in switch.phases],
            tap_pu=switch.step_pu if isinstance(switch, TapChanger) else 0.0,
            step_kvar=switch.step_kvar if isinstance(switch, Capacitor) else 0.0,
        )
        for switch in allowed_switchgear(plant)
        if switch.bus in places
    ]
    inverters = {
        k: (site.name, nodes[k], site.kva) for k, site in enumerate(model.sites) if site.controlled
    }
    gain = loop_gain_for(scenario.control.period_s, slowest_response_s(plant, model))
    return FeederModel(
        network=network,
        stations=merge_stations(network, inverters),
        switchgear=switchgear,
        low_pu=scenario.control.v_min_pu,
        high_pu=scenario.control.v_max_pu,
        period_s=scenario.control.period_s,
        haste=min(gain / _FULL_HASTE_GAIN, 1.0),
        load=plant.feeder.load_scale * plant.load.at(scenario.time.start),
        interval_s=scenario.plan.interval_s,
        aggregator_size=scenario.plan.aggregator_size,
    )


def _tree(model: Feeder) -> tuple[Network, list[Node]]:
    """In the sites' own per unit, and each site's node."""
    model.engine.Solution.BuildYMatrix(2, True)
    try:
        network = read_network(model.engine)
    except NotRadialError as error:
        others = [law for law in LAWS if law not in _NEED_A_TREE]
        raise UnplannableError(
            f"{error}, and its branch-flow model holds only for a radial feeder",
            f"{', '.join(others[:-1])} and {others[-1]}",
        ) from None
    places = {bus.name: k for k, bus in enumerate(network.buses)}
    nodes, scales = [], []
    for terminal in (site.terminal for site in model.sites):
        bus = network.buses[places[terminal.bus]]
        nodes.append(Node(places[bus.name], bus.phases[terminal.nodes[0]]))
        each = [span * bus.base_v / terminal.base_v for span in _SPANS]
        scales.append(min(each, key=lambda scale: abs(scale - 1)))
    scale = float(np.median(scales))  # as where a 240 V winding serves 230 V customers
    network.source_pu *= scale
    for bus in network.buses:
        bus.z, bus.base_v = bus.z * scale**2, bus.base_v / scale
    return network, nodes
