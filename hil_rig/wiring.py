"""From a scenario and a law's name to a plant and its site files. Both benches start here."""

from typing import TYPE_CHECKING, Any

from edge_controller.laws import LAWS
from sim_plant.scenario import NOMINAL_V, Scenario

if TYPE_CHECKING:
    from sim_plant.feeder import Site

BASELINES = ("none", "ieee1547")  # they need no gateway
ALL_LAWS = (*BASELINES, *LAWS)


def scenario_for(scenario: Scenario, law: str) -> Scenario:
    """`none` switches the inverters' own curves off, and `ieee1547` switches them on."""
    if law not in BASELINES:
        return scenario
    inverter = scenario.inverter.model_copy(update={"curves": law == "ieee1547"})
    return scenario.model_copy(update={"inverter": inverter})


def site_document(
    scenario: Scenario, site: "Site", law: str, url: str, broker_url: str, feeder: str
) -> dict[str, Any]:
    """One gateway's site file. It holds nothing that an installer could not find out."""
    document: dict[str, Any] = {
        "control": {"law": law, "mode": "control", **scenario.control.model_dump()},
        "inverter": [
            {
                "name": site.name,
                "url": url,
                "nominal_v": NOMINAL_V,
                "response_s": round(scenario.inverter.response_s, 2),
                "displace_var_mode": True,
            }
        ],
        "site": {"name": site.name},
    }
    if LAWS[law].needs_peers:
        document["peers"] = {"url": broker_url, "group": f"{feeder}-phase-{site.phase}"}
    return document
