"""What a study rests on, and what is not sane about its model. Each line is a sentence or two."""

from sim_plant.grid.statement import bases_and_frequency
from sim_plant.plant import Plant


def premises(plant: Plant) -> list[str]:
    """The bases and the limits in volts, and the frequency."""
    return bases_and_frequency(plant.feeder)


def doubts(plant: Plant) -> list[str]:
    """Found with no solar, on a copy of the feeder, so that the plant stays as it is."""
    return plant.doubts
