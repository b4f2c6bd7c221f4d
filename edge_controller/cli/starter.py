"""A first site file, from what a scan found. It is in shadow mode, so it is safe to run."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from edge_controller.base.address import ModbusUrl
from edge_controller.base.text import printable
from edge_controller.cli.scan import Scanned
from edge_controller.cli.scan_report import Found
from sunspec_maps import own_modes
from sunspec_maps.discovery import BASES

_NOMINAL_V = {
    50: (230, 400, 690),
    60: (120, 208, 240, 277, 347, 480, 600),
}
_HEAD = """\
[control]
law = "local"
period_s = 1.0
v_min_pu = 0.95  # ANSI C84.1 range A; set the limits that your utility gives
v_max_pu = 1.05
mode = "shadow"  # writes nothing; run edge-controller probe, then set "control"
"""


def starter_site(url: ModbusUrl, scans: Sequence[Scanned], own_map: Path | None = None) -> str:
    tables = [_HEAD]
    total: Counter[str] = Counter()
    for scanned in scans:
        in_chain: Counter[str] = Counter()
        for device in scanned.devices:
            kind = device.kind
            in_chain[kind] += 1
            total[kind] += 1
            lines = [f"url = {json.dumps(str(url), ensure_ascii=False)}", f"unit = {device.unit}"]
            if device.chain and device.chain.base not in BASES:
                lines.append(f"base = {device.chain.base}")
            if in_chain[kind] > 1:
                lines.append(f"device = {in_chain[kind]}")
            if device.mapped and own_map:
                lines.append(f"map = {json.dumps(str(own_map.absolute()), ensure_ascii=False)}")
            elif device.mapped and not device.chain:  # it spares the search for SunSpec
                lines.append(f'profile = "{device.mapped.table.name}"')
            lines += _voltage_lines(device)
            title = f"# {printable(device.title)}"
            if kind == "inverter":
                name = f'name = "inverter-{total[kind]}"'
                tables.append("\n".join([title, "[[inverter]]", name, *lines, *_notes(device), ""]))
            elif kind == "meter":
                hint = "# If this meter is at the point of common coupling, uncomment it."
                tables.append(
                    "\n".join([title, hint, *(f"# {x}" for x in ["[meter]", *lines]), ""])
                )
    if not total["inverter"]:
        tables.append("# No inverter was found here. Scan one, and add its [[inverter]] table.\n")
    return "\n".join(tables)


def _voltage_lines(device: Found) -> list[str]:
    found = device.measurement
    to_neutral = max(found.voltage_v.values(), default=0) >= 50
    volts = found.voltage_v if to_neutral else found.voltage_ll_v
    highest_v = max(volts.values(), default=0)
    if not 50 <= highest_v <= 50_000:
        return ["nominal_v = 230  # a placeholder, since it reports no voltage just now: check it"]
    blocks = device.device.blocks.values()
    stated = [b.value(name) for b in blocks for name in ("VNom", "VNomRtg", "VRef")]
    usual = _NOMINAL_V[60 if (found.frequency_hz or 60) > 55 else 50]
    # A feeder with solar on it runs high more often than low.
    nearest_v = min(usual, key=lambda nominal_v: abs(highest_v / nominal_v - 1.03))
    guesses_v = [v for v in stated if v and abs(highest_v / v - 1) < 0.15]
    guesses_v += [nearest_v] if abs(highest_v / nearest_v - 1) < 0.1 else []
    guess_v = guesses_v[0] if guesses_v else round(highest_v, -1)
    lines = [f"nominal_v = {guess_v:g}  # a guess from the {highest_v:g} V that it reads: check it"]
    if not to_neutral:
        lines.append('voltage = "line-to-line"')
    live = [name for name in volts if volts[name] > 0.7 * highest_v]
    if len(live) < len(volts):
        lines.append(f"phases = {json.dumps(sorted(set(''.join(live))))}")
    return lines


def _notes(device: Found) -> list[str]:
    notes, can = [], device.abilities
    if not device.nameplate.w_max:
        notes.append("# w_max = 5000  # it reports no rating: give its rated watts")
    if modes := own_modes.names(own_modes.switched_on(device.device, own_modes.VAR_MODES)):
        notes.append(f"# displace_var_mode = true  # its {modes[0]} is on: ask the utility first")
    if can.cap.needs_budget or can.vars.needs_budget:
        notes.append(
            "# max_writes_per_day = 20  # it is only read without: writes may wear its flash"
        )
    if device.battery and can.cap.through:
        notes.append(
            "# cap_discharge = true  # lets a cap hold back its battery: ask its owner first"
        )
    return notes + [f"# For the installer to set: {missing}" for missing in can.missing]
