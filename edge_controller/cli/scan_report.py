"""What `scan` says of one device, as text and as JSON."""

from dataclasses import asdict, dataclass
from typing import Any

from edge_controller.base.text import printable
from edge_controller.cli.abilities import Abilities, Ability, by_map, by_sunspec
from edge_controller.control.signals import Battery
from sunspec_maps import dump
from sunspec_maps.battery import battery_of
from sunspec_maps.device import Device, Kind, Nameplate
from sunspec_maps.discovery import Chain
from sunspec_maps.makers.device import MappedRegisters, Missing
from sunspec_maps.measurements import Measurement, measure
from sunspec_maps.models import CONTROL_MODELS

_NOTHING = Measurement(
    voltage_v={},
    voltage_ll_v={},
    p_w=None,
    q_var=None,
    frequency_hz=None,
    energy_wh=None,
    state=None,
)
_NEEDED_FOR = {"all": "", "cap": ", for the cap", "vars": ", for vars", "nothing": ", as advice"}


@dataclass(frozen=True, slots=True)
class Found:
    """One device: in a SunSpec chain, by a maker's map, or both."""

    unit: int
    chain: Chain | None
    device: Device  # empty with no chain
    mapped: MappedRegisters | None = None

    @property
    def kind(self) -> Kind:
        return "inverter" if self.mapped else self.device.kind

    @property
    def title(self) -> str:
        return self.mapped.title if self.mapped and not self.chain else self.device.title

    @property
    def anonymous_title(self) -> str:
        return dump.title_of(self.device) if self.chain else self.title

    @property
    def measurement(self) -> Measurement:
        if self.mapped and not self.chain:
            return self.mapped.measurement()
        block = self.device.measurement_block(self.device.kind)
        return measure(block) if block else _NOTHING

    @property
    def nameplate(self) -> Nameplate:
        own = self.mapped.nameplate() if self.mapped else None
        return own if own and (own.w_max or not self.chain) else self.device.nameplate()

    @property
    def battery(self) -> Battery | None:
        state = self.mapped.battery() if self.mapped else None
        if not (
            shown := state or battery_of(self.device, self.chain.devices if self.chain else ())
        ):
            return None
        return Battery(
            discharging=shown.discharging,
            charging_w=shown.charging_w,
            charge_pu=shown.charge_pu,
            capacity_wh=shown.capacity_wh,
        )

    @property
    def abilities(self) -> Abilities:
        if self.mapped:
            return by_map(self.mapped, self.nameplate, self.device if self.chain else None)
        return by_sunspec(self.device)


def as_json(found: Found) -> dict[str, Any]:
    measured, nameplate, device = found.measurement, found.nameplate, found.device
    own = found.mapped if not found.chain else None
    battery, can = found.battery, found.abilities if found.kind == "inverter" else None
    return {
        "unit": found.unit,
        "kind": found.kind,
        "manufacturer": own.table.manufacturer if own else device.identity("Mn"),
        "model": own.model if own else device.identity("Md"),
        "models": device.model_ids,
        "voltage_v": list(measured.voltage_v.values()),
        "voltage_ll_v": list(measured.voltage_ll_v.values()),
        "p_w": measured.p_w,
        "q_var": measured.q_var,
        "w_max": nameplate.w_max,
        "va_max": nameplate.va_max,
        "controls": sorted(set(CONTROL_MODELS) & set(device.model_ids)),
        "state": measured.state and measured.state.lower(),
        "var_inject_max": nameplate.var_inject_max,
        "var_absorb_max": nameplate.var_absorb_max,
        "battery": battery and asdict(battery),
        "map": found.mapped and found.mapped.table.name,
        "vars": can and asdict(can.vars),
        "cap": can and asdict(can.cap),
        "own_modes": can.own_modes if can else [],
        "missing_set_up": list(map(_missing_as_json, can.missing if can else ())),
        "set_up_by_hand": can.by_hand if can else [],
        "tried_on_hardware": False,
    }


def as_text(found: Found) -> str:
    measured, nameplate = found.measurement, found.nameplate
    volts = [f"{name} {v:g} V" for name, v in (measured.voltage_v | measured.voltage_ll_v).items()]
    rows = {
        "Models": [" ".join(map(str, found.device.model_ids))] * bool(found.chain),
        "Voltage": [", ".join(volts) or "not reported"],
        "Power": [f"{_amount(measured.p_w, 'W')}, {_amount(measured.q_var, 'var')}"],
    }
    if found.kind == "inverter":
        rating = f"{_amount(nameplate.w_max, 'W')}, {_amount(nameplate.va_max, 'VA')}"
        most_var = nameplate.var_absorb_max if found.mapped else None
        rows["State"] = [(measured.state or "not reported").lower()]
        rows["Rating"] = [rating + f", {_amount(most_var, 'var')}" * bool(most_var)]
        rows |= _steering(found)
    if battery := found.battery:
        rows["Battery"] = [_battery(battery)]
    base = f", base {found.chain.base}" if found.chain else ""
    lines = [f"{printable(found.title)}: {found.kind}, unit {found.unit}{base}"]
    for name, texts in rows.items():
        lines += [f"  {'' if k else name:<11}{text}" for k, text in enumerate(texts)]
    return "\n".join(lines)


def _steering(found: Found) -> dict[str, list[str]]:
    can = found.abilities
    rows = {"Vars": [_ability(can.vars)], "Watt cap": [_ability(can.cap)]}
    offered = [each for each in (can.vars, can.cap) if each.through]
    if not offered:
        rows["Control"] = ["none: it can only be monitored"]
    elif all(each.why_not for each in offered):
        rows["Control"] = ["none yet: it can only be monitored until it is set up"]
    elif any(each.needs_budget for each in offered):
        rows["Control"] = ["slow, and only within the site file's max_writes_per_day"]
    rows["Own modes"] = [", ".join(can.own_modes) or "none is on"]
    if not found.mapped:
        return rows | {"Profile": [f"{can.profile.name}. {can.profile.note}".strip(". ")]}
    if offered:
        missing = [f"{each}{_NEEDED_FOR[each.item.needed_for]}" for each in can.missing]
        rows["Set-up"] = (
            ["The installer must set, once:", *(f"- {each}" for each in missing)]
            if missing
            else ["complete, as far as its registers show"]
        )
        rows["By hand"] = ["No register shows these:"] * bool(can.by_hand)
        rows["By hand"] += [f"- {each}" for each in can.by_hand]
    untried = "We have never tried this map on hardware" + ": let probe prove it" * bool(offered)
    return rows | {"Map": [f"{can.profile.name}. {can.profile.note}".strip(), f"{untried}."]}


def _ability(ability: Ability) -> str:
    if not ability.through:
        return f"cannot be set: {ability.why_not}"
    timer = "with a revert timer" if ability.timer else "with no revert timer"
    parts = [
        f"can be set through {ability.through}" + " once it is set up" * bool(ability.why_not),
        {"stored": "stored (it may wear the flash)"}.get(ability.kept or "", ability.kept),
        f"with its own time-out of {ability.timer_s:g} s" if ability.timer_s else timer,
        ability.only and f"only to {ability.only}",
        ability.needs_probe and "once probe has shown their sign",
    ]
    return ", ".join(part for part in parts if isinstance(part, str))


def _battery(battery: Battery) -> str:
    parts = [] if battery.capacity_wh is None else [f"{battery.capacity_wh / 1000:.4g} kWh"]
    parts += [] if battery.charge_pu is None else [f"{100 * battery.charge_pu:.0f} % full"]
    if battery.charging_w:
        way = "charging" if battery.charging_w > 0 else "discharging"
        parts.append(f"{way} at {abs(battery.charging_w):.0f} W")
    elif battery.discharging is not None:
        parts.append("discharging" if battery.discharging else "not discharging")
    return ", ".join(parts) or "yes, and it reports nothing more"


def _missing_as_json(missing: Missing) -> dict[str, Any]:
    return {
        "register": missing.address,
        "holds": missing.shown,
        "wanted": [list(ends) for ends in missing.item.wanted],
        "needed_for": missing.item.needed_for,
        "text": missing.item.text,
    }


def _amount(value: float | None, unit: str) -> str:
    return f"{unit} not reported" if value is None else f"{value:.7g} {unit}"
