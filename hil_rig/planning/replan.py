"""The site files from a scenario and an inventory, merged with those that the folder has."""

import copy
import json
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.cli.probe_report import MEASURED
from edge_controller.site.law_loader import file_of
from hil_rig.planning.folder import Folder
from hil_rig.planning.inventory import Inventory, read_inventory
from hil_rig.planning.logins import login_keys
from hil_rig.planning.merge import Place, by_name, merged
from hil_rig.planning.nominal import as_first_released, disagreements, keep_real_devices
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Options, Record
from hil_rig.planning.remote import remote_table
from hil_rig.planning.site_files import Document, Wiring, site_documents
from sim_plant.plant import Plant

_FORECAST = "forecast.csv"
_DEVICES = ("inverter", "load_meter", "tap_changer", "capacitor")
# The scenario's are for simulated inverters. Of a real one, only its owner or a probe can tell.
_HABITS = ("refresh_s", "max_writes_per_day", "cap_discharge", "command_sign")


class Replan:
    """It changes the record, and the outcome's sites."""

    def __init__(self, folder: Folder, record: Record, before: Options, outcome: Outcome) -> None:
        self._folder, self._record, self._before, self._outcome = folder, record, before, outcome
        self._options, self._old_rows = record.options, record.inventory

    def run(self, plant: Plant, law: str | None, mode: str) -> None:
        """`law` is as the user gave it, if it was given. `mode` is for new sites."""
        record, sites, port = self._record, self._outcome.sites, self._options.port
        if port + len(plant.sites) > 65535:
            raise InputError(f"{len(plant.sites)} inverters do not fit above {port}. Lower --port.")
        urls = [f"tcp://127.0.0.1:{port + k}" for k in range(len(plant.sites) + 1)]
        wiring = Wiring(urls=urls, broker=str(self._options.url), mode=mode)
        record.inventory = self._rows(plant)
        planned = site_documents(plant, self._law(law), wiring, self._left_out(plant))
        for name in sites.keys() - planned.keys():
            self._outcome.note(
                "No longer in the plan, and kept as it is. To shut one out, use --revoke", name
            )
        terminals = {site.name: site.terminal for site in plant.sites}
        for name, new in planned.items():
            if name not in record.revoked:
                # Through JSON, so that it compares equal with what the record will hold.
                sites[name] = self._site(
                    name, self._wired(name, json.loads(json.dumps(new)), wiring)
                )
                for text in disagreements(sites[name], new, terminals):
                    self._outcome.note(text, name)
        for name, site in sites.items():
            self._note_devices(name, site, set(urls))

    def _rows(self, plant: Plant) -> Inventory:
        if not self._options.inventory:
            return {}
        path = (self._folder.path / self._options.inventory).resolve()
        if (
            self._options.inventory == self._before.inventory
            and self._old_rows
            and not path.exists()
        ):
            self._outcome.note(f"{path} is gone, so its rows serve as they were. Give --inventory")
            return self._old_rows
        shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
        rows, unused = read_inventory(shown, plant.sites, self._record.revoked)
        if unused:
            self._outcome.note(
                "Columns of the inventory that are no inverter's keys", *map(repr, unused)
            )
        self._copy_maps(rows, shown)
        return rows

    def _copy_maps(self, rows: Inventory, inventory: Path) -> None:
        """So that they go to the gateways with the folder."""
        maps: dict[str, bytes] = {}
        for row in (row for row in rows.values() if "map" in row):
            source = inventory.parent / row["map"]
            row["map"], content = f"maps/{source.name}", source.read_bytes()
            if maps.setdefault(row["map"], content) != content:
                raise InputError(f"{inventory}: two maps are named {source.name}. Rename one.")
        for name, content in maps.items():
            self._folder.write(name, content)

    def _law(self, given: str | None) -> str:
        """A user's own is copied, so that it goes to the gateways with the folder."""
        if given and (file := file_of(given, Path())):
            self._folder.write(file.name, file.read_bytes())
        file = file_of(self._options.law, self._folder.path)
        return given or (
            f"{file}:{self._options.law.rpartition(':')[2]}" if file else self._options.law
        )

    def _left_out(self, plant: Plant) -> set[str]:
        """A site that the folder has stays in the pilot, with a row or without."""
        record, sites = self._record, self._outcome.sites
        had = {table.get("name") for site in sites.values() for table in site.get("inverter", ())}
        had |= {*sites, *record.inventory, *record.revoked}
        rowless = [s.name for s in plant.sites if s.controlled and s.name not in had]
        if not self._options.inventory:
            return set(record.revoked)
        if rowless:
            self._outcome.note("Not in the inventory, so planned as having no gateway", *rowless)
        return {*rowless, *record.revoked}

    def _wired(self, name: str, new: Document, wiring: Wiring) -> Document:
        options = self._options
        new["control"]["law"] = options.law
        had_one = "peers" in self._record.sites.get(name, {})
        if options.broker or options.remote or had_one:  # for the operator to watch and stop it
            new.setdefault("peers", {"url": wiring.broker, "group": wiring.group})
        if "peers" in new:
            new["peers"] |= login_keys(name, options)
        if forecast := new.get("forecast"):  # so that the folder can be moved
            self._folder.write(_FORECAST, Path(forecast["path"]).read_bytes())
            forecast["path"] = _FORECAST
        return new

    def _site(self, name: str, new: Document) -> Document:
        ours, last = self._outcome.sites.get(name), self._record.sites.get(name, {})
        if ours is None:
            self._outcome.new.append(name)
            last = {}
        elif not last:
            last = self._assumed(name, ours, new)
            self._folder.write(
                f"before-update/{name}.toml", self._folder.saved(f"{name}.toml") or b""
            )
        keep_real_devices(last, ours or {}, new)
        self._settle_devices(last, ours or {}, new)
        ours = self._with_changed_rows(ours or {}, new)
        kept: list[Place] = []
        if self._options.remote:  # round the site's own values, such as its owner's budget
            control = merged(last.get("control"), ours.get("control"), new["control"], [])
            new["remote"] = remote_table({"control": control})
        site: Document = merged(last, ours, new, kept)
        for place in kept:
            self._outcome.note(f"Kept your {'.'.join(place)}, where the plan has another", name)
        self._record.sites[name] = new
        return site

    def _settle_devices(self, last: Document, ours: Document, new: Document) -> None:
        """A site keeps the mode that it began with, and an inverter its response time."""
        mode = new["control"]["mode"] = (last or new)["control"]["mode"]
        before = by_name(last.get("inverter", []))
        for table in new.get("inverter", ()):
            old, row = before.get(table["name"], {}), self._record.inventory.get(table["name"])
            table["displace_var_mode"] = mode == "control"
            table["response_s"] = old.get("response_s", table["response_s"])
            if mode != "control":  # it may become a real one, whose sign probe must show
                table.pop("command_sign", None)
            urls = {own.get("url") for own in ours.get("inverter", ())}
            if row or (old and old["url"] not in urls):
                for key in _HABITS:
                    table.pop(key, None)
                table |= {key: old[key] for key in _HABITS if key in old and not row}
            table |= row or (old if self._options.inventory else {})

    def _with_changed_rows(self, ours: Document, new: Document) -> Document:
        """A cell that changed is the latest word, except on what a probe measures."""
        ours = copy.deepcopy(ours)
        tables, planned = ours.get("inverter", []), new.get("inverter", [])
        for table in tables:
            name = planned[0]["name"] if len(tables) == len(planned) == 1 else table.get("name")
            old = self._old_rows.get(name, {})
            for key, value in self._record.inventory.get(name, {}).items():
                if key not in MEASURED and value != old.get(key):
                    table[key] = value
                elif key not in MEASURED and value != table.get(key):
                    self._outcome.note(f"Kept your {key}, where the inventory has another", name)
        return ours

    def _assumed(self, name: str, ours: Document, new: Document) -> Document:
        """What the first release planned, of which it kept no record.

        The plan's numbers and groups are taken for its own, and the devices for the user's.
        """
        control = {key: value for key, value in ours.get("control", {}).items() if key == "role"}
        last: Document = {"control": control | {"law": self._before.law}}
        last["control"]["mode"] = ours.get("control", {}).get("mode", "shadow")
        last |= {key: ours[key] for key in ("plan", "remote") if key in ours}
        last |= {key: copy.deepcopy(new[key]) for key in _DEVICES if key in new}
        as_first_released(last)
        for table in last.get("inverter", ()):
            table["displace_var_mode"] = last["control"]["mode"] == "control"
        if peers := ours.get("peers"):
            last["peers"] = {
                key: peers[key] for key in ("group", "coordinator_group") if key in peers
            }
            last["peers"] |= {"url": str(self._before.url), **login_keys(name, self._before)}
        if (new.keys() - ours.keys()) & {"tap_changer", "capacitor"}:
            self._outcome.note("Left without the taps and capacitors that a new plan drives", name)
        return last

    def _note_devices(self, name: str, site: Document, simulated: set[str]) -> None:
        for kind in _DEVICES:
            tables = site.get(kind, [])
            for table in tables if isinstance(tables, list) else [tables]:
                if (
                    table.get("url") in simulated
                    and table.get("name") not in self._record.inventory
                ):
                    fix = "Give --inventory a row" if kind == "inverter" else "Edit its table"
                    self._outcome.note(
                        f"The {kind} points at sim-plant serve. {fix} for a real one", name
                    )
