"""Find the device that a site file names, and turn its registers into readings."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edge_controller.control.signals import Rating, Reading, State, state_named
from edge_controller.drivers.modbus.bus import SilenceError, TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.storage import BatteryReader
from edge_controller.site.device_tables import DeviceSettings, InverterSettings
from sunspec_maps.battery import battery_in, storage_blocks
from sunspec_maps.codec import Block
from sunspec_maps.controls import Controls, controls
from sunspec_maps.device import Device, Kind, Nameplate
from sunspec_maps.discovery import BASES, Chain, NotSunSpecError, Read, walk
from sunspec_maps.measurements import Measurement, measure, measurement_size, phase_count
from sunspec_maps.vendors import Profile

ProfileFor = Callable[[str | None, str | None], Profile]  # from the manufacturer and the model

NOT_SUNSPEC = "it is not SunSpec on this unit id (SMA uses 126, Kostal 71 and most others 1)"
STANDARD_VAR_PU = 0.44  # IEEE 1547, clause 5.2


class MovedError(TransportError):
    def __init__(self) -> None:
        super().__init__("its register map has moved")


@dataclass(frozen=True, slots=True, kw_only=True)
class ScannedDevice:
    """One device as a scan found it. It is thrown away when the map may have changed."""

    unit: Unit
    settings: DeviceSettings
    base: int
    device: Device
    block: Block  # the measurements
    measured_size: int  # how many of its registers a reading needs
    nameplate: Nameplate
    controls: Controls
    rating: Rating | None
    cut_short: bool  # a failed read may have hidden some of its models
    battery: BatteryReader | None = None

    async def read(self) -> Reading:
        block = self.block
        registers = await self.unit.read(Read(block.address, self.measured_size))
        if registers is None:
            raise TransportError("it refuses to give its measurements")
        if registers[:2] != block.registers[:2]:
            raise MovedError
        block = Block(block.model, block.address, registers)
        found, settings = measure(block), self.settings
        taken_at_s = time.monotonic()
        return Reading(
            taken_at_s=taken_at_s,
            voltages_pu=tuple(
                None if volts is None else volts / settings.nominal_v
                for volts in voltages_v(found, phase_count(block), settings)
            ),
            p_w=found.p_w,
            q_var=found.q_var and found.q_var * self.unit.profile.measured_sign,
            frequency_hz=found.frequency_hz,
            energy_wh=found.energy_wh,
            state=_state(found) if isinstance(settings, InverterSettings) else State.RUNNING,
            rating=self.rating,
            battery=await self.battery.read(taken_at_s) if self.battery else None,
        )


async def walk_chain(
    unit: Unit, bases: Sequence[int], profile_for: ProfileFor, patient: bool = True
) -> Chain:
    """A patient walk takes silence at one base for a refusal, and goes on to the next."""

    def identified(device: Device) -> None:
        unit.profile = profile_for(device.identity("Mn"), device.identity("Md"))

    while True:
        try:
            return await unit.follow(walk(bases, identified))
        except NotSunSpecError:
            raise TransportError(NOT_SUNSPEC) from None
        except SilenceError:
            bases = bases[1:]
            if not bases or not patient:
                raise


async def find(
    unit: Unit, settings: DeviceSettings, bases: Sequence[int] = BASES, patient: bool = True
) -> ScannedDevice:
    bases = bases if settings.base is None else [settings.base]
    return device_in(await walk_chain(unit, bases, settings.profile_for, patient), unit, settings)


def device_in(chain: Chain, unit: Unit, settings: DeviceSettings) -> ScannedDevice:
    kind: Kind = "inverter" if isinstance(settings, InverterSettings) else "meter"
    found = [(d, block) for d in chain.devices if (block := d.measurement_block(kind))]
    if len(found) < settings.device:
        raise TransportError(f"its SunSpec chain holds {len(found)} of the kind {kind}")
    device, block = found[settings.device - 1]
    nameplate, offered, rating = device.nameplate(), Controls(), None
    battery = None
    if isinstance(settings, InverterSettings):
        if battery_in(blocks := storage_blocks(device, chain.devices)):
            battery = BatteryReader(unit, blocks, time.monotonic())
        unit.profile = settings.profile_for(device.identity("Mn"), device.identity("Md"))
        nameplate = completed(nameplate, settings.w_max, settings.va_max)
        offered = controls(device, nameplate, unit.profile)
        rating = _rating(nameplate, offered)
    return ScannedDevice(
        unit=unit,
        settings=settings,
        base=chain.base,
        device=device,
        block=block,
        measured_size=measurement_size(block),
        nameplate=nameplate,
        controls=offered,
        rating=rating,
        cut_short=unit.faltered,
        battery=battery,
    )


def completed(
    nameplate: Nameplate, w_max: float | None = None, va_max: float | None = None
) -> Nameplate:
    """The site file's ratings win, and gaps are filled from the other ratings."""
    w_max = w_max or nameplate.w_max or va_max or nameplate.va_max
    if not w_max:
        return Nameplate(w_max=None, va_max=None, var_inject_max=None, var_absorb_max=None)
    rated_va = nameplate.va_max or 0
    size_va = va_max or (rated_va if 0.5 * w_max <= rated_va <= 3 * w_max else w_max)
    # A sleeping Sunny Boy gives 10 var, which is a wrong sentinel.
    inject, absorb = (
        var if var and 0.05 * size_va <= var <= 1.5 * size_va else None
        for var in (nameplate.var_inject_max, nameplate.var_absorb_max)
    )
    return Nameplate(
        w_max=w_max,
        va_max=size_va,
        var_inject_max=inject or absorb,
        var_absorb_max=absorb or inject,
    )


def _rating(nameplate: Nameplate, offered: Controls) -> Rating | None:
    if not nameplate.w_max or not nameplate.va_max:
        return None
    standard_var = STANDARD_VAR_PU * nameplate.va_max
    return Rating(
        w_max=nameplate.w_max,
        va_max=nameplate.va_max,
        var_inject_max=(nameplate.var_inject_max or standard_var) if offered.vars else 0.0,
        var_absorb_max=(nameplate.var_absorb_max or standard_var) if offered.vars else 0.0,
        lowest_cap_pu=offered.cap.profile.lowest_cap_pu if offered.cap else 1.0,
    )


def voltages_v(found: Measurement, count: int, settings: DeviceSettings) -> list[float | None]:
    if settings.voltage == "line-to-line":
        reported, declared = found.voltage_ll_v, ["AB", "BC", "CA"][: 3 if count == 3 else 1]
        chosen = [pair for pair in ("AB", "BC", "CA") if set(pair) <= set(settings.phases or ())]
    else:
        reported, declared = found.voltage_v, ["A", "B", "C"][:count]
        chosen = list(settings.phases or ())
    # A single-phase inverter may report under the phase that it is wired to.
    names = chosen or [name for name in declared if name in reported] or list(reported)
    return [reported.get(name) for name in names] or [None]


def _state(found: Measurement) -> State:
    if found.state is None and found.p_w is None and not found.voltage_v | found.voltage_ll_v:
        return State.ASLEEP  # an SMA at night implements nothing, not even its state
    return state_named(found.state)
