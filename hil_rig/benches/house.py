"""The one-house scenario that the acceptance suite and the pytest plugin share."""

from collections.abc import Mapping
from pathlib import Path

from edge_controller.base import settings
from edge_controller.base.errors import InputError
from sim_plant.scenario import InverterSettings, Scenario, load_scenario

HOUSE = "house"  # its site's name
_FILE = Path(__file__).parents[1] / "data" / "house.toml"
PERIODS_S = (0.1, 10.0)


def house_scenario(period_s: float, with_a_peer: bool) -> Scenario:
    if not PERIODS_S[0] <= period_s <= PERIODS_S[1]:
        raise InputError(
            f"The period is {period_s:g} s. Give one from {PERIODS_S[0]:g} to {PERIODS_S[1]:g} s."
        )
    scenario = load_scenario(_FILE).changed("control", period_s=float(period_s))
    scenario = scenario.changed("inverter", lag_s=min(period_s, 1.0) / 2)
    return scenario.changed("pv", skip=[]) if with_a_peer else scenario


def with_inverter(scenario: Scenario, keys: Mapping[str, object], source: str) -> Scenario:
    """With those keys of `[inverter]` that are not None, checked as a file's would be."""
    given = {key: value for key, value in keys.items() if value is not None}
    checked = settings.check(given, source, InverterSettings)
    return scenario.changed("inverter", **{key: getattr(checked, key) for key in given})
