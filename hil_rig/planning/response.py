"""The delay that a gain for the whole group must allow for."""

from sim_plant.grid.feeder import Feeder
from sim_plant.plant import Plant


def slowest_response_s(plant: Plant, model: Feeder) -> float:
    """Until a step shows in the readings of every inverter that has a gateway."""
    steered = [site.controlled for site in model.sites]
    return plant.scenario.inverter.response_s + float(plant.refresh.every_s[steered].max(initial=0))
