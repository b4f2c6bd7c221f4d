"""Histories of simulated days, made by the daemon's own cycle and its own store."""

import math
from datetime import UTC, datetime

import numpy as np

from edge_controller.base.tables.series import Series
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.history.store import Store, entry_of
from hil_rig.benches.memory import MemoryBench, documents_for
from sim_plant.clouds import generate_clouds
from tests.support.files import make_plant
from tests.support.site import record_of

FIRST_DAY_S = datetime(2026, 6, 1, tzinfo=UTC).timestamp()


def record_days(folder, law, modes, period_s=10, houses=3, **options):
    """Each day is squeezed 1 to `period_s`. Returns the paths, and the true kWh and minutes."""
    plant = make_plant(folder, houses=houses, **options)
    paths = [folder / f"{site.name}.db" for site in plant.sites]
    stores = [Store(path, 100) for path in paths]
    truth = {"lost_kwh": np.zeros(houses), "over_min": {}}
    steps = range(6 * 3600 // period_s, 18 * 3600 // period_s)
    for day, mode in enumerate(modes):
        clouds = generate_clouds(0, steps.stop, 2400 / period_s, seed=day)
        suns = [math.sin(math.pi * (k - steps.start) / len(steps)) * clouds.at(k) for k in steps]
        plant.sun = Series([43200.0 + k for k in range(len(steps))], suns)
        documents = documents_for(plant, law)
        for document in documents:
            document["control"]["mode"] = "control" if mode.steers else "shadow"
        bench = Recording(plant, documents, period_s, mode)
        over = np.zeros(houses)
        for index in range(len(steps)):
            state = bench.step(index)
            truth["lost_kwh"] += (state.available_kw - state.p_kw) * period_s / 3600
            over += state.v_pu > 1.051
        truth["over_min"][day] = over * period_s / 60
        for store, own in zip(stores, bench.entries.values(), strict=True):
            times_ms = (1000 * (FIRST_DAY_S + 86400 * day + period_s * k) for k in steps)
            store.append(
                [e._replace(unix_ms=round(ms)) for e, ms in zip(own, times_ms, strict=True)]
            )
    for store in stores:
        store.close()
    return paths, truth


class Recording(MemoryBench):
    """Its records say that a cycle took `period_s`."""

    def __init__(self, plant, documents, period_s, mode):
        self._mode, self._files, self.entries = mode, {}, {}
        for file in map(SiteFile.model_validate, documents):
            control = file.control.model_copy(update={"period_s": period_s})
            self._files[file.name] = file.model_copy(update={"control": control})
            self.entries[file.name] = []
        super().__init__(plant, documents)

    def publish(self, name, image, decision):
        super().publish(name, image, decision)
        record = record_of(self._files[name], image, decision, mode=self._mode)
        self.entries[name].append(entry_of(record))
