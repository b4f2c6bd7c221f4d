"""The batteries behind hybrid inverters. Each is on the DC side, and runs for self-consumption.

It takes the sun that the house does not need, and gives what the sun leaves the house short of.
A limit on the AC output first cuts that discharge, then sends sun into the battery, and only then
curtails. It has no losses, never charges from the grid, and takes its full power until it is full.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim_plant.ieee1547 import Array
from sim_plant.readings import BatteryMeter
from sim_plant.scenario import BatterySettings

_HOURS, _POWER_PU = 1.0, 0.5  # of its inverter's kVA, where the scenario gives no size
_NO_CHARGE_KWH = 1e-9  # what rounding leaves


@dataclass(frozen=True, slots=True, kw_only=True)
class Storage:
    """What is true at one step. Each is 0 at a site with no battery."""

    charging_kw: Array  # negative while it discharges
    charge_pu: Array  # the state of charge
    blocked_kw: Array  # the discharge that the house wanted and did not get
    diverted_kw: Array  # the sun that a limit sent into the battery


def places_for(settings: BatterySettings, hybrids: Sequence[bool], seed: int) -> list[int]:
    """The hybrids, and the share of all inverters. A larger share keeps those of a smaller one."""
    count = max(round(settings.share * len(hybrids)), settings.share > 0)
    drawn = np.random.default_rng([seed, 19]).permutation(len(hybrids))[:count]
    return sorted({*drawn.tolist(), *np.flatnonzero(hybrids).tolist()})


class Batteries:
    """In each step, `offer` comes before the inverters and `settle` after them."""

    def __init__(
        self, settings: BatterySettings, places: Sequence[int], kva: Array, step_s: float
    ) -> None:
        self.places, self._step_h = list(places), step_s / 3600
        has = np.isin(np.arange(len(kva)), places)
        self.kwh: Array = np.where(has, settings.kwh or _HOURS * kva, 0.0)
        self.kw: Array = np.where(has, settings.kw or _POWER_PU * kva, 0.0)
        self._stored_kwh = settings.charge_pu * self.kwh
        self._sun_kw = self._room_kw = self._wanted_kw = none = np.zeros(len(kva))
        self.state = self._state(none, none)

    def offer(self, sun_kw: Array, load_kw: Array, kva: Array) -> Array:
        """The AC output that each inverter would give with no limit."""
        self._sun_kw = sun_kw
        free_kwh, stored_kwh = self.kwh - self._stored_kwh, self._stored_kwh
        self._room_kw, most_kw = (
            np.minimum(self.kw, kwh * (kwh > _NO_CHARGE_KWH) / self._step_h)
            for kwh in (free_kwh, stored_kwh)
        )
        self._wanted_kw = (sun_kw - load_kw.clip(0, kva)).clip(-most_kw, self._room_kw)
        offered_kw: Array = sun_kw - self._wanted_kw
        return offered_kw

    def settle(self, p_kw: Array, running: np.ndarray) -> Array:
        """Take the AC output that it came to. Returns it with the lost sun added."""
        spare_kw = self._sun_kw - p_kw
        charging_kw = np.minimum(spare_kw, self._room_kw) * (running & (self.kwh > 0))
        self._stored_kwh = (self._stored_kwh + charging_kw * self._step_h).clip(0, self.kwh)
        self.state = self._state(charging_kw, self._wanted_kw)
        available_kw: Array = np.maximum(self._sun_kw - charging_kw, p_kw)
        return available_kw

    def meters(self, step_w: Array) -> dict[int, BatteryMeter]:
        """By inverter, with the watts rounded as in its registers."""
        charging_w = np.rint(1000 * self.state.charging_kw / step_w) * step_w + 0.0
        return {
            k: BatteryMeter(
                capacity_wh=1000 * self.kwh.item(k),
                charge_pu=round(self.state.charge_pu.item(k), 4),
                charging_w=charging_w.item(k),
            )
            for k in self.places
        }

    def _state(self, charging_kw: Array, wanted_kw: Array) -> Storage:
        return Storage(
            charging_kw=charging_kw,
            charge_pu=self._stored_kwh / np.maximum(self.kwh, _NO_CHARGE_KWH),
            blocked_kw=np.maximum(np.minimum(charging_kw, 0) - wanted_kw, 0),
            diverted_kw=np.maximum(charging_kw - np.maximum(wanted_kw, 0), 0),
        )
