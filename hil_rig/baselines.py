"""The two laws that need no gateway."""

from edge_controller.laws import LAWS
from sim_plant.scenario import Scenario

BASELINES = ("none", "ieee1547")
ALL_LAWS = (*BASELINES, *LAWS)


def scenario_for(scenario: Scenario, law: str) -> Scenario:
    """`none` switches the inverters' own curves off, and `ieee1547` switches them on."""
    if law not in BASELINES:
        return scenario
    inverter = scenario.inverter.model_copy(update={"curves": law == "ieee1547"})
    return scenario.model_copy(update={"inverter": inverter})
