"""Whether a SunSpec inverter has a battery, and what that does: models 124, 713, 714 and 802.

A model alone proves nothing. A Sunny Boy with no battery has a model 124 full of sentinels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sunspec_maps.codec import Block
from sunspec_maps.device import Device
from sunspec_maps.models import DC_PORTS, STORAGE_MODELS

_AT_REST = ("OFF", "EMPTY", "FULL", "HOLDING")
_DIRECTIONS = {"CHARGING": 1, "DISCHARGING": -1, **dict.fromkeys(_AT_REST, 0)}
_CHARGE_POINTS = {802: "SoC", 713: "SoC", 124: "ChaState"}


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryState:
    """What it does not report is None."""

    models: tuple[int, ...]  # those that it was read from
    discharging: bool | None
    charging_w: float | None  # negative while it discharges
    charge_pu: float | None  # the state of charge, from 0 to 1
    capacity_wh: float | None


def battery_of(device: Device, chain: Sequence[Device] = ()) -> BatteryState | None:
    """As the scan found it, or None for no battery. `chain` is all the devices on its unit."""
    return battery_in(storage_blocks(device, chain))


def storage_blocks(device: Device, chain: Sequence[Device] = ()) -> dict[int, Block]:
    """An inverter's own, and those of the devices between it and the next inverter."""
    if device.kind != "inverter":
        return {key: device.blocks[key] for key in STORAGE_MODELS if key in device.blocks}
    owners = [each for each in chain if each.kind == "inverter"] or [device]
    owner, blocks = owners[0], dict[int, Block]()  # the first has those before it too
    for each in chain or [device]:
        owner = each if each.kind == "inverter" else owner
        for key in STORAGE_MODELS:
            if owner is device and key in each.blocks:
                blocks.setdefault(key, each.blocks[key])
    return blocks


def battery_in(blocks: Mapping[int, Block]) -> BatteryState | None:
    """From the storage models, by id."""
    if not any(map(shows_a_battery, blocks.values())):
        return None
    direction, charging_w = _flow(blocks)
    charges_pct = (blocks[key].value(name) for key, name in _CHARGE_POINTS.items() if key in blocks)
    charge_pct = next((pct for pct in charges_pct if pct is not None and pct <= 100), None)
    sizes_wh = (blocks[key].value("WHRtg") for key in (802, 713) if key in blocks)
    return BatteryState(
        models=tuple(sorted(blocks)),
        discharging=None if direction is None else direction < 0,
        charging_w=charging_w,
        charge_pu=None if charge_pct is None else charge_pct / 100,
        capacity_wh=next(filter(None, sizes_wh), None),
    )


def shows_a_battery(block: Block) -> bool:
    if block.model.id == 714:
        return bool(_battery_ports(block))
    return bool(block.value("WChaMax" if block.model.id == 124 else "WHRtg"))


def flow_models(blocks: Mapping[int, Block]) -> list[int]:
    """The fewest models that say all that it can of its power and its direction."""
    stating = [key for key in (802, 124) if key in blocks and _direction(blocks[key]) is not None]
    if stating[:1] == [802] and blocks[802].value("W") is not None:
        return [802]
    if 714 in blocks and _ports_w(blocks[714]) is not None:
        return [714]
    if stating and 802 in blocks and blocks[802].value("W") is not None:
        return [*stating, 802]
    # One that says nothing just now may be asleep.
    return stating[:1] or [key for key in (802, 714, 124) if key in blocks][:1]


def needed_size(block: Block) -> int:
    """How many registers, from the id on, hold all that is read of it."""
    if block.model.id != 714:
        return len(block.registers)
    names = [f"{port}.DCW" for port in _battery_ports(block)] or ["Tmp_SF"]
    return min(block.model.points[names[-1]].end, len(block.registers))


def _flow(blocks: Mapping[int, Block]) -> tuple[int | None, float | None]:
    """Its direction, 1 for charging, and its watts. No model states a sign, so a state wins."""
    directions = (_direction(blocks[key]) for key in (802, 124) if key in blocks)
    direction = next((each for each in directions if each is not None), None)
    bank_w = blocks[802].value("W") if 802 in blocks else None
    ports_w = _ports_w(blocks[714]) if 714 in blocks else None
    if direction is not None:
        size_w = ports_w if bank_w is None else bank_w
        if size_w is None and direction:
            return direction, None
        return direction, direction * abs(size_w or 0.0) + 0.0
    if ports_w is None:
        return None, None
    # A port's watts are taken to be positive into the inverter, as those of a PV port are.
    return (ports_w < 0) - (ports_w > 0), 0.0 - ports_w


def _direction(block: Block) -> int | None:
    return _DIRECTIONS.get(block.symbol("ChaSt") or "")


def _battery_ports(block: Block) -> list[str]:
    ports = (f"Prt{number}" for number in range(1, DC_PORTS + 1))
    return [port for port in ports if block.symbol(f"{port}.PrtTyp") == "ESS"]


def _ports_w(block: Block) -> float | None:
    known_w = [w for port in _battery_ports(block) if (w := block.value(f"{port}.DCW")) is not None]
    return sum(known_w) if known_w else None
