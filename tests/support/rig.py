"""The memory bench, with the faults and the record that closed-loop tests need."""

import numpy as np

from hil_rig.benches.memory import MemoryBench, documents_for
from tests.support.files import make_plant


class Rig(MemoryBench):
    def __init__(
        self,
        folder,
        law="local",
        site_control=None,
        site_inverter=None,
        site_switch=None,
        **options,
    ):
        plant = make_plant(folder, **options)
        documents = documents_for(plant, law)
        for document in documents:
            document["control"] |= site_control or {}
            for table in document.get("inverter", ()):
                table |= site_inverter or {}
            for table in (*document.get("tap_changer", ()), *document.get("capacitor", ())):
                table |= site_switch or {}
        super().__init__(plant, documents)
        self.silenced = set()
        self.spoil_reading = self.spoil_set_point = lambda k, signal: signal
        self.broker_up = True
        self.states = []

    def read(self, k, now_s):
        return self.spoil_reading(k, super().read(k, now_s))

    def write(self, k, set_point, revert_s):
        super().write(k, self.spoil_set_point(k, set_point), revert_s)

    def deliver(self, group, message, now_s):
        if self.broker_up and message.site not in self.silenced:
            super().deliver(group, message, now_s)

    def run(self, steps):
        """Returns the record of these steps alone."""
        first = len(self.states)
        self.states += [self.step(first + index) for index in range(steps)]
        return Record(self.states[first:])

    def laws(self):
        """Those in force at the sites."""
        return {
            self.controllers[s.name].law for s in self.plant.sites if s.name in self.controllers
        }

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
