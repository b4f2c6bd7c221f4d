"""The pytest plugin's memory farm, with a look inside the gateways and faults of its own."""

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
        self.states, self.laws_may_fail, self.documents = [], False, documents
        for k, inverter in self.inverters.items():
            self._spoil(k, inverter)
        self._farm = MemoryFarm(self)
        self.inject, self.clear = self._farm.inject, self._farm.clear

    def step(self, index):
        self.states.append(super().step(index))
        assert self.laws_may_fail or not self.law_failures()
        return self.states[-1]

    def _spoil(self, k, inverter):
        read, write = inverter.read, inverter.write
        inverter.read = lambda: (reading := read()) and self.spoil_reading(k, reading)
        inverter.write = lambda set_point: write(self.spoil_set_point(k, set_point))

    def deliver(self, group, message, now_s):
        if message.site not in self.silenced:
            super().deliver(group, message, now_s)

    def run(self, steps):
        """Returns the record of these steps alone."""
        return self._farm.run(steps * self.plant.scenario.step_s)

    def law(self, name):
        return self.gateways[name].site.laws.active

    def laws(self):
        """Those that are active at the sites."""
        return {self.law(site.name) for site in self.plant.sites if site.name in self.gateways}

    def alarms(self):
        return " ".join(a.text for gateway in self.gateways.values() for a in gateway.site.alarms())

    def commanded(self, k=0):
        """Whether the inverter holds a var set-point, and a cap."""
        return self.plant.inverters.vars.enabled(k), self.plant.inverters.cap.enabled(k)
