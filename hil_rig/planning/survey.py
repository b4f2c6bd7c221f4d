"""The feeder as the planners of the papers' laws see it."""

from edge_controller.control.gains import loop_gain_for
from hil_rig.planning.feeder_model import FeederModel, GridDevice, merge_stations
from hil_rig.planning.network import Node
from hil_rig.planning.opendss import read_network
from hil_rig.planning.switchgear import allowed_switchgear, switch_name
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.switchgear import Capacitor, TapChanger
from sim_plant.plant import Plant

_FULL_HASTE_GAIN = 0.23  # a lag of one period: the delay for which a loop gain of a half is safe


def survey(plant: Plant, model: Feeder, law: str) -> FeederModel:
    model.engine.Solution.BuildYMatrix(2, True)
    scenario, network = plant.scenario, read_network(model.engine)
    places = {bus.name: k for k, bus in enumerate(network.buses)}

    def node(bus: str, number: int) -> Node:
        return Node(places[bus], network.buses[places[bus]].phases[number])

    switchgear = [
        GridDevice(
            name=switch_name(switch),
            bus=places[switch.bus],
            phases=[node(switch.bus, number).phase for number in switch.phases],
            tap_pu=switch.step_pu if isinstance(switch, TapChanger) else 0.0,
            step_kvar=switch.step_kvar if isinstance(switch, Capacitor) else 0.0,
        )
        for switch in allowed_switchgear(plant)
        if switch.bus in places
    ]
    inverters = {
        k: (site.name, node(site.terminal.bus, site.terminal.nodes[0]), site.kva)
        for k, site in enumerate(model.sites)
        if site.controlled
    }
    gain = loop_gain_for(scenario.control.period_s, scenario.inverter.response_s)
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
