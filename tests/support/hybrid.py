"""One house with a hybrid of 8 kVA, on the memory bench."""

from dataclasses import replace

import numpy as np

from edge_controller.base.tables.series import Series
from edge_controller.limits.energy import EnergyAccount
from hil_rig.benches.farms import MemoryFarm
from hil_rig.benches.memory import MemoryBench, documents_for
from tests.support.files import make_plant, set_sun


class Hybrid(MemoryBench):
    def __init__(
        self,
        folder,
        source_pu,
        sun_kw=7.6,
        load_kw=1.0,
        meter=False,
        allowed=False,
        shows_watts=True,
        inverter=None,
        **battery,
    ):
        plant = make_plant(
            folder,
            source_pu=source_pu,
            pv={"scale": 1.0},
            load={"scale": 0.5},
            inverter={"cap_discharge": allowed, **(inverter or {})},
            battery={"share": 1.0, "kwh": 10.0, "kw": 8.0, **battery},
        )
        set_sun(plant, sun_kw / 8)
        (document,) = documents_for(plant, "local")
        if meter:
            url = document["inverter"][0]["url"]
            document["load_meter"] = {"url": url, "unit": 2, "nominal_v": 240}
        super().__init__(plant, [document])
        self.set_load(load_kw)
        (self.site,) = (gateway.site for gateway in self.gateways.values())
        self.states, self.capped = [], []
        self.spoil_reading = lambda k, reading: reading if shows_watts else _state_only(reading)
        read = self.inverters[0].read
        self.inverters[0].read = lambda: (reading := read()) and self.spoil_reading(0, reading)
        farm = MemoryFarm(self)
        self.run, self.inject, self.clear = farm.run, farm.inject, farm.clear

    def step(self, index):
        self.states.append(super().step(index))
        self.capped.append(self.plant.inverters.cap.enabled(0))
        return self.states[-1]

    def set_load(self, kw):
        self.plant.load = Series([0.0], [kw])

    def codes(self):
        return {alarm.code for alarm in self.site.alarms()}

    @property
    def changes(self):
        """Between a cap and none."""
        return np.count_nonzero(np.diff([False, *self.capped]))

    @property
    def blocked_kw(self):
        return np.array([state.storage.blocked_kw[0] for state in self.states])

    @property
    def lost_kwh(self):
        return round(sum(state.available_kw[0] - state.p_kw[0] for state in self.states) / 3600, 9)

    @property
    def estimate_kwh(self):
        return next(m for m in self.site.limits if isinstance(m, EnergyAccount)).lost_kwh


def _state_only(reading):
    """As in model 124."""
    battery = reading.battery
    return replace(reading, battery=replace(battery, charging_w=None if battery.charging_w else 0))
