"""The pytest plugin's memory farm, with a look inside the controllers and faults of its own."""

from hil_rig.benches.farms import MemoryFarm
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
        site_plan=None,
        **options,
    ):
        plant = make_plant(folder, **options)
        documents = documents_for(plant, law)
        for document in documents:
            document["control"] |= site_control or {}
            if "inverter" in document:  # None takes a key out
                plan = document["plan"] | (site_plan or {})
                document["plan"] = {key: plan[key] for key in plan if plan[key] is not None}
            for table in document.get("inverter", ()):
                table |= site_inverter or {}
            for table in (*document.get("tap_changer", ()), *document.get("capacitor", ())):
                table |= site_switch or {}
        super().__init__(plant, documents)
        self.silenced = set()
        self.spoil_reading = self.spoil_set_point = lambda k, signal: signal
        self.states = []
        self._farm = MemoryFarm(self)
        self.inject, self.clear = self._farm.inject, self._farm.clear

    def step(self, index):
        self.states.append(super().step(index))
        return self.states[-1]

    def read(self, k, now_s):
        return self.spoil_reading(k, super().read(k, now_s))

    def write(self, k, set_point, revert_s):
        super().write(k, self.spoil_set_point(k, set_point), revert_s)

    def deliver(self, group, message, now_s):
        if message.site not in self.silenced:
            super().deliver(group, message, now_s)

    def run(self, steps):
        """Returns the record of these steps alone."""
        return self._farm.run(steps * self.plant.scenario.step_s)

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
