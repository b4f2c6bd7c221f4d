"""The memory bench, with the faults and the record that closed-loop tests need."""

import numpy as np

from edge_controller.site import SiteFile
from hil_rig.benches.memory import MemoryBench
from hil_rig.wiring import site_document
from tests.support.files import make_plant


class Rig(MemoryBench):
    def __init__(self, folder, law="local", site_control=None, site_inverter=None, **options):
        plant = make_plant(folder, **options)
        sites = {}
        for k, site in enumerate(plant.sites):
            document = site_document(plant.scenario, site, law, "tcp://x", "mqtt://x", "feeder")
            document["control"] |= site_control or {}
            document["inverter"][0] |= site_inverter or {}
            sites[k] = SiteFile.model_validate(document)
        super().__init__(plant, sites)
        self.spoil_reading = self.spoil_set_point = lambda k, signal: signal
        self.broker_up = True
        self.states = []
        self.messages = 0

    def read(self, k, now_s):
        return self.spoil_reading(k, super().read(k, now_s))

    def write(self, k, set_point):
        super().write(k, self.spoil_set_point(k, set_point))

    def deliver(self, group, message, now_s):
        self.messages += 1
        if self.broker_up:
            super().deliver(group, message, now_s)

    def run(self, steps):
        """Returns the record of these steps alone."""
        first = len(self.states)
        self.states += [self.step(first + index) for index in range(steps)]
        return Record(self.states[first:])

    def alarms(self):
        return " ".join(a for controller in self.controllers.values() for a in controller.alarms())

    def commanded(self, k=0):
        """Whether the inverter holds a var set-point, and a cap."""
        return self.plant.inverters.vars.enabled(k), self.plant.inverters.cap.enabled(k)


class Record:
    """Each quantity as an array of steps by sites."""

    def __init__(self, states):
        self.v_pu, self.p_kw, self.q_kvar, self.available_kw = (
            np.array([getattr(state, name) for state in states])
            for name in ("v_pu", "p_kw", "q_kvar", "available_kw")
        )
        self.curtailed_kw = self.available_kw - self.p_kw
