"""What `hil-rig plan` tells the coordinator about the taps and capacitor banks."""

from typing import Self

from pydantic import Field, model_validator

from edge_controller.base.fields import Name, Number
from edge_controller.laws.roles import Plan


class DevicePlan(Plan):
    position: int = Field(ge=-1000, le=1000)  # at which the model was solved
    per_step: list[Number]
    capacitor: bool = False
    # A live regulator's own control. It reads in units of half its band.
    senses: list[Number] | None = None  # for the sun, the vars, and each device's step
    swing_kw: list[Number] | None = None  # its square prices the swings that it sees


class TapPlan(Plan):
    """Voltages are in per unit, with an entry for each zone and then for each probe.

    A probe is a customer with no gateway, whose voltage is reckoned from a zone's.
    """

    territories: list[int]  # the same number for those behind the same regulators
    per_sun: list[Number]  # from no sun to every inverter's kVA
    per_vars: list[Number]  # from none to all that the gateways can inject
    probe_zones: list[int]
    probe_below_pu: list[Number]  # the most that it lies below its zone, at any load and no sun
    probe_above_pu: list[Number]
    devices: dict[Name, DevicePlan] = Field(min_length=1, max_length=100)

    @property
    def zones(self) -> int:
        return len(self.territories) - len(self.probe_zones)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        devices, probes = self.devices.values(), len(self.probe_zones)
        live = [(d.senses or [], d.swing_kw or []) for d in devices if d.senses or d.swing_kw]
        columns = (self.per_sun, self.per_vars, *(device.per_step for device in devices))
        if (
            any(len(column) != len(self.territories) for column in columns)
            or not len(self.probe_below_pu) == len(self.probe_above_pu) == probes
            or not all(0 <= zone < self.zones for zone in self.probe_zones)
            or any((len(s), len(w)) != (2 + len(devices), 2 * self.zones) for s, w in live)
        ):
            raise ValueError("its lists do not fit the number of zones, probes and devices")
        return self
