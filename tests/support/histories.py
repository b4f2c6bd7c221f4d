"""Histories of simulated days, made by the daemon's own controllers and its own store."""

import math
from datetime import UTC, datetime

import numpy as np

from edge_controller.base.tables.series import Series
from edge_controller.control.modes import Mode
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.history.store import Store, entry_of
from edge_controller.telemetry.record import Record
from hil_rig.benches.memory import MemoryBench, documents_for
from sim_plant.clouds import generate_clouds
from tests.support.files import make_plant

FIRST_DAY_S = datetime(2026, 6, 1, tzinfo=UTC).timestamp()


def record_of(site, inputs, decision, unix_s, mode=Mode.CONTROL):
    return Record(
        site=site,
        unix_s=unix_s,
        utc_offset_s=0,
        mode=mode,
        inputs=inputs,
        decision=decision,
        alarms=[],
        holding=False,
        stops={},
        counts={},
        dropped={},
        took_s=0,
    )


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
        bench, entries = MemoryBench(plant, documents), [[] for _ in paths]
        for k, (document, controller) in enumerate(
            zip(documents, bench.controllers.values(), strict=True)
        ):
            site = SiteFile.model_validate(document)
            site = site.model_copy(
                update={"control": site.control.model_copy(update={"period_s": period_s})}
            )
            _tap(controller, site, entries[k], mode)
        over = np.zeros(houses)
        for index in range(len(steps)):
            state = bench.step(index)
            truth["lost_kwh"] += (state.available_kw - state.p_kw) * period_s / 3600
            over += state.v_pu > 1.051
        truth["over_min"][day] = over * period_s / 60
        for store, own in zip(stores, entries, strict=True):
            times_ms = (1000 * (FIRST_DAY_S + 86400 * day + period_s * k) for k in steps)
            store.append(
                [e._replace(unix_ms=round(ms)) for e, ms in zip(own, times_ms, strict=True)]
            )
    for store in stores:
        store.close()
    return paths, truth


def _tap(controller, site, entries, mode):
    cycle = controller.cycle

    def recorded(inputs):
        decision = cycle(inputs)
        entries.append(entry_of(record_of(site, inputs, decision, 0, mode)))
        return decision

    controller.cycle = recorded
