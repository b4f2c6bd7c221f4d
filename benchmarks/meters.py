"""How the time and the memory for a file of meters grow with it.

python -m benchmarks.meters
"""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import date, datetime, timedelta
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.common import Row
from hil_rig.rehearsal.town import town_model
from sim_plant import weather
from sim_plant.meters.matching import RatedLoad, match_meters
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
    scenario = load_scenario(_write(folder, count))
    keys = scenario.load.meters
    loads = [RatedLoad(f"h{k}", f"b{k}", 2.0) for k in range(1, count + 1)]
    costs = {"The file (MB)": keys.file.stat().st_size / 1e6}
    jobs = {
        "Reading a day, and matching": partial(match_meters, keys, _DAY, loads),
        "Finding the peak day": partial(peak_day, keys),
    }
    for what, job in jobs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            costs[f"{what} (s)"], costs[f"{what} (MB)"] = fresh.submit(_cost, job).result()
    plant = Plant(scenario)
    assert len(weather.own_loads(scenario, plant.feeder)) == count
    costs["A step (ms)"] = _step_ms(plant)
    levels = [dict.fromkeys(plant.feeder.engine.Loads.AllNames(), level) for level in (0.1, 0.2)]
    setting_s = _cpu_s(lambda: [plant.feeder.set_loads(1, levels[k % 2]) for k in range(_STEPS)])
    costs["Of that, setting the loads (ms)"] = 1000 * setting_s / _STEPS
    costs["A step with no meters (ms)"] = _step_ms(Plant(scenario.changed("load", meters=None)))
    return costs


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


def _cost(job: Callable[[], object]) -> tuple[float, float]:
    """The CPU time, and the most memory that it adds."""
    before_mb = _memory_mb("VmRSS")
    return _cpu_s(job), _memory_mb("VmHWM") - before_mb


def _memory_mb(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for found in meters(Path(scratch)):
            print(found, flush=True)
