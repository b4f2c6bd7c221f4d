"""Which of the feeder's taps and capacitor banks a law is given."""

from sim_plant.grid.placement import matching
from sim_plant.grid.switchgear import Switch
from sim_plant.plant import Plant


def switch_name(switch: Switch) -> str:
    return f"{'tap' if switch.kind == 'tap_changer' else 'capacitor'}-{switch.name}"[:64]


def allowed_switchgear(plant: Plant) -> list[Switch]:
    allowed, switchgear = plant.scenario.plan.switchgear, plant.switchgear
    if not isinstance(allowed, list):
        # A scenario that locks its regulators means them to stay put.
        return switchgear if (plant.feeder.controls_on if allowed is None else allowed) else []
    key = f"{plant.scenario.path}: plan.switchgear"
    names = [[switch.name, switch_name(switch)] for switch in switchgear]
    return [switchgear[k] for k in sorted(matching(allowed, names, key, "RegControl or Capacitor"))]
