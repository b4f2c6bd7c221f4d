"""The site files for one law on one plant. Both benches and `hil-rig plan` start here."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from edge_controller.base.errors import InputError
from edge_controller.laws import LAWS
from edge_controller.site.law_loader import file_of, find_chain
from hil_rig.planning.aggregators import plan_two_level
from hil_rig.planning.central import plan_centre
from hil_rig.planning.distributed import plan_accelerated_dual, plan_dual_ascent, plan_li_qu
from hil_rig.planning.feeder_model import FeederModel, Part, Parts
from hil_rig.planning.field import FieldPlanner
from hil_rig.planning.opendss import UnplannableError
from hil_rig.planning.survey import survey
from hil_rig.planning.switchgear import allowed_switchgear, switch_name
from sim_plant.devices.load_meter import LOAD_METER_UNIT
from sim_plant.devices.switch import NOMINAL_READING, REGISTERS
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.model import scale_impedances
from sim_plant.plant import Plant
from sim_plant.scenario import Scenario
from sim_plant.weather import common_load

Document = dict[str, Any]
Edit = Callable[[Collection[Document]], None]  # changes a law's site files before they run

_PLANNERS: dict[str, Callable[[FeederModel], Parts]] = {
    "local-integral": plan_li_qu,
    "local-dual": plan_li_qu,
    "dual-ascent": plan_dual_ascent,
    "accelerated-dual": plan_accelerated_dual,
    "projected-newton": partial(plan_centre, law="projected-newton"),
    "gradient": partial(plan_centre, law="gradient"),
    "scaled-gradient": partial(plan_centre, law="scaled-gradient"),
    "two-level": plan_two_level,
}
_USE_LOAD_METERS = ("dual-ascent", "two-level")
_USE_A_FORECAST = ("area", "centre", "dispatcher")


@dataclass(frozen=True, slots=True, kw_only=True)
class Wiring:
    """Where the devices and the broker are."""

    urls: Sequence[str]  # each inverter's, and then the switchgear's
    broker: str
    group: str = "feeder"
    mode: str = "control"
    clock_offset_s: float = 0.0


def site_documents(
    plant: Plant, law: str, wiring: Wiring, without: Collection[str] = ()
) -> dict[str, Document]:
    """Each gateway's file, by site name. It holds nothing that an installer could not find out.

    The inverters in `without` are planned as having no gateway, whatever the scenario says.
    """
    if not any(site.controlled and site.name not in without for site in plant.sites):
        return {}
    parts = _plan(plant, _planned_as(law), without)
    law = from_anywhere(law)
    return {
        name: _planned(_site(plant, law, name, part.inverters, wiring), plant, part, wiring)
        for name, part in parts.items()
    }


def from_anywhere(law: str) -> str:
    """Its name with the whole path of its file, if it has one, since site files go anywhere."""
    file = file_of(law, Path())
    return f"{file.resolve()}:{law.rpartition(':')[2]}" if file else law


def files_of(laws: Iterable[str]) -> list[Path]:
    return [file.resolve() for law in laws if (file := file_of(law, Path()))]


def _planned_as(law: str) -> str:
    """A user's law gets the plan of the built-in one that is most like it."""
    if law in LAWS:
        return law
    return "neighbour" if any(found.uses_peers for found in find_chain(law, Path())) else "local"


def _plan(plant: Plant, law: str, without: Collection[str]) -> Parts:
    scenario, model = plant.scenario, _model(plant.scenario)
    model.sites = [replace(s, controlled=False) if s.name in without else s for s in model.sites]
    if law not in _PLANNERS:
        return FieldPlanner(plant, model).plan(law, allowed_switchgear(plant))
    try:
        feeder_model = survey(plant, model, law)
        parts = _PLANNERS[law](feeder_model)
    except UnplannableError as error:
        raise InputError(
            f"{scenario.path}: {law} cannot serve this feeder, because {error}. "
            f"The laws {error.others} can."
        ) from None
    inverters = {station.name: station.inverters for station in feeder_model.stations}
    return {name: replace(part, inverters=inverters.get(name, ())) for name, part in parts.items()}


def _model(scenario: Scenario) -> Feeder:
    """The planner's own copy of the feeder, which the scenario may make wrong."""
    model, error = Feeder(scenario), scenario.plan.model_error
    if error:
        random = np.random.default_rng([scenario.time.seed, 3])
        scatter = error * random.uniform(-1, 1, sum(1 for _ in model.engine.Lines))
        scale_impedances(model.engine, ((1 + error) * (1 + scatter)).tolist())
    model.set_clock(0)
    model.set_loads(common_load(scenario).at(scenario.time.start), {})
    return model


def make_empty_folder(folder: Path, option: str) -> None:
    """So that no file of the user's is overwritten, and none from another plan is mixed in."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Give {option} a new folder.")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give {option} another folder.") from None


def write_site_files(documents: dict[str, Document], folder: Path) -> list[Path]:
    paths = [folder / f"{name}.toml" for name in documents]
    for path, document in zip(paths, documents.values(), strict=True):
        path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return paths


def _site(plant: Plant, law: str, name: str, inverters: Sequence[int], wiring: Wiring) -> Document:
    scenario = plant.scenario
    document: Document = {
        "control": {
            "law": law,
            "mode": wiring.mode,
            **scenario.control.model_dump(exclude_none=True),
        },
        "site": {"name": name},
    }
    if inverters:
        document["inverter"] = [
            {
                "name": plant.sites[k].name,
                "url": wiring.urls[k],
                "nominal_v": plant.sites[k].terminal.nominal_v,
                "response_s": round(scenario.inverter.response_s, 2),
                # On a real feeder, that is for the utility to allow.
                "displace_var_mode": wiring.mode == "control",
                **_habits(plant, k),
            }
            for k in inverters
        ]
    return document


def _habits(plant: Plant, k: int) -> Document:
    """The keys that only some inverters need."""
    settings, keys = plant.scenario.inverter, Document()
    if refresh_s := float(plant.refresh.every_s[k]):
        keys["refresh_s"] = refresh_s
    if settings.cap_discharge:
        keys["cap_discharge"] = True
    if plant.vendors[k].flash and settings.max_writes_per_day is not None:
        keys["max_writes_per_day"] = settings.max_writes_per_day
        keys["command_sign"] = plant.vendors[k].command_sign  # as probe would show it
    return keys


def _planned(document: Document, plant: Plant, part: Part, wiring: Wiring) -> Document:
    settings = plant.scenario.plan
    if part.role != "site":
        document["control"]["role"] = part.role
    elif settings.load_meters and (
        document["control"]["law"] in _USE_LOAD_METERS or plant.batteries
    ):
        url, nominal_v = (document["inverter"][0][key] for key in ("url", "nominal_v"))
        document["load_meter"] = {"url": url, "unit": LOAD_METER_UNIT, "nominal_v": nominal_v}
    if part.plan.contacts() or part.group:
        group = f"{wiring.group}-{part.group}" if part.group else wiring.group
        document["peers"] = {"url": wiring.broker, "group": group}
        document["peers"]["max_curtail_pu"] = plant.scenario.peers.max_curtail_pu
        if part.group and part.plan.contacts():
            document["peers"]["coordinator_group"] = wiring.group
    if settings.forecast and part.role in _USE_A_FORECAST:
        path = str(settings.forecast.resolve())
        document["forecast"] = {"path": path, "offset_s": wiring.clock_offset_s}
    for unit, switch in enumerate(plant.switchgear, 1):
        if switch_name(switch) in part.switchgear:
            table = {"name": switch_name(switch), "url": wiring.urls[-1], "unit": unit}
            table |= {"lowest": switch.lowest, "highest": switch.highest}
            table |= {"nominal_reading": NOMINAL_READING, "registers": REGISTERS}
            document.setdefault(switch.kind, []).append(table)
    document["plan"] = part.plan.model_dump(exclude_none=True)
    return document
