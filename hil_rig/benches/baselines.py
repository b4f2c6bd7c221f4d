"""What a law is compared with. None of these needs a gateway."""

from typing import TYPE_CHECKING

from edge_controller.laws import LAWS
from sim_plant.scenario import Scenario

if TYPE_CHECKING:
    from sim_plant.plant import Plant

BASELINES = ("none", "ieee1547")
ALL_LAWS = (*BASELINES, *LAWS)
# These two exist only in studies.
TUNED_CURVE, OPTIMUM = "tuned-curve", "optimum"

_CURVES_ON = {"none": False, "ieee1547": True, TUNED_CURVE: True}


def needs_gateways(law: str) -> bool:
    return law not in (*BASELINES, TUNED_CURVE, OPTIMUM)


def plant_for(scenario: Scenario, law: str) -> "Plant":
    from sim_plant.plant import Plant  # late, so that bad input is refused at once

    return Plant(scenario, _CURVES_ON.get(law))
