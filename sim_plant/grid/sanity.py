"""What is wrong with a model before any solar is put on it."""

import numpy as np

from sim_plant.grid.feeder import Feeder, PowerFlowError


def doubts_about(feeder: Feeder) -> list[str]:
    """It solves the feeder, whose loads must have been set."""
    none, limits = np.zeros(len(feeder.sites)), feeder.scenario.control
    try:
        v_pu = np.r_[feeder.solve(none, none)[0], feeder.others_pu]
    except PowerFlowError as error:
        return [f"With no solar at all, {error}. Mend the model."]
    if count := int(((v_pu > limits.v_max_pu) | (v_pu < limits.v_min_pu)).sum()):
        return [
            f"With no solar at all, {count} connections are out of limits ({v_pu.min():.3f} to "
            f"{v_pu.max():.3f} pu). Check the source, the regulators and load.scale."
        ]
    return []
