"""How the time and the memory for a file of meters grow with it.

python -m benchmarks.meters
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.common import Row
from hil_rig.rehearsal.town import town_model
from sim_plant import weather
from sim_plant.grid.feeder import Feeder
from sim_plant.meters.read import peak_day
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import write_scenario

_COUNTS = (1_000, 10_000)
_DAYS, _DAY = 7, date(2024, 6, 21)
_MOST = 1.3  # of the cost for each meter, with ten times as many
_STEPS = 20


def meters(folder: Path) -> Iterator[Row]:
    few, many = (_costs(folder, count) for count in _COUNTS)
    for what in few:
        ratio = many[what] / few[what] * _COUNTS[0] / _COUNTS[1]
        detail = f"{few[what]:.3g} and {many[what]:.3g}"
        most = None if what.startswith("The file") else _MOST
        yield Row(f"{what}, a meter, 10,000 over 1,000", ratio, most, detail)


def _costs(folder: Path, count: int) -> dict[str, float]:
    path = _write(folder, count)
    feeder = Feeder(load_scenario(path))

    def matched() -> None:
        assert len(weather.own_loads(load_scenario(path), feeder)) == count

    keys = feeder.scenario.load.meters
    plant, bare = Plant(load_scenario(path)), Plant(feeder.scenario.changed("load", meters=None))
    return {
        "The file (MB)": keys.file.stat().st_size / 1e6,
        "Reading and matching (s)": _cpu_s(matched),
        "Reading and matching (MB)": _peak_mb(matched),
        "Finding the peak day (s)": _cpu_s(lambda: peak_day(keys)),
        "Finding the peak day (MB)": _peak_mb(lambda: peak_day(keys)),
        "A step (ms)": _step_ms(plant),
        "A step with no meters (ms)": _step_ms(bare),
    }


def _write(folder: Path, count: int) -> Path:
    """A week of half-hours in kWh, with its rows in no order, and a mapping. 100 have solar."""
    random, first = np.random.default_rng(0), datetime(2024, 6, 18)
    stamps = [f"{first + timedelta(minutes=30 * k):%Y-%m-%d %H:%M}" for k in range(48 * _DAYS)]
    with (folder / "meters.csv").open("w") as file:
        file.write("NMI,time,kWh\n")
        for row in random.permutation(count * len(stamps)).tolist():
            meter, k = divmod(row, len(stamps))
            file.write(f"{4102000000 + meter},{stamps[k]},{0.05 + row * 7919 % 400 / 1000:.3f}\n")
    pairs = (f"{4102000000 + k},h{k + 1}" for k in range(count))
    (folder / "map.csv").write_text("\n".join(["NMI,load", *pairs]))
    (feeder := folder / "town.dss").write_text(town_model(count))
    load = {"meters": {"file": "meters.csv", "mapping": "map.csv"}}
    return write_scenario(folder, feeder, pv={"share": 100 / count}, load=load, time={"date": _DAY})


def _cpu_s(work: Callable[[], object]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def _step_ms(plant: Plant) -> float:
    return 1000 * _cpu_s(lambda: [plant.step(k) for k in range(1, _STEPS + 1)]) / _STEPS


def _peak_mb(work: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for found in meters(Path(scratch)):
            print(found, flush=True)
