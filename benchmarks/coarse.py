"""How the laws score on averaged sun, and with clouds added, beside the true one-second record.

python -m benchmarks.coarse
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import SHARED, Row
from edge_controller.base.tables.profile import Profile
from hil_rig.study.trials import Trial, run_trial
from sim_plant.scenario import Scenario, load_scenario
from sim_plant.variability import Sky, with_clouds

_LAWS = ("ieee1547", "local", "neighbour")
_SEEDS = range(10, 15)  # not those of the fit
_CLOUDY_H = {"a": (9, 14), "b": (9, 14), "c": (11, 14)}
_SCORED_H = {"b": (10, 12), "c": (11, 13)}


def coarse(folder: Path) -> Iterator[Row]:
    street = load_scenario(SHARED / "scenarios" / "street.toml")
    for name in _CLOUDY_H:
        yield from _ramps(name, _averaged(street, folder, name, 3600))
    for name, (first_h, last_h) in _SCORED_H.items():
        timed = street.changed("time", start=3600 * first_h - 120, end=3600 * last_h)
        cases = {f"{s} s": [_averaged(timed, folder, name, s)] for s in (1, 10, 30, 60, 3600)}
        clouded = cases["3600 s"][0].changed("pv", variability=1.0)
        cases["3600 s with clouds"] = [clouded.changed("time", seed=seed) for seed in _SEEDS]
        for law in _LAWS:
            for case, scenarios in cases.items():
                runs = [run_trial(Trial(scenario=scenario, law=law)) for scenario in scenarios]
                out_pct = [run.figures.out_pct for run in runs]
                lost_pct = np.mean([run.scores.worst_site_curtailed_pct for run in runs])
                detail = f"{min(out_pct):.1f} to {max(out_pct):.1f}; worst site {lost_pct:.2f} %"
                yield Row(f"Out (%), record {name}, {law}, {case}", np.mean(out_pct), None, detail)


def _record_pu(name: str) -> np.ndarray:
    table = np.loadtxt(SHARED / "profiles" / f"pv_cloudy_{name}_1s.csv", delimiter=",", skiprows=1)
    return np.interp(np.arange(86400), *table.T, 0, 0)


def _averaged(scenario: Scenario, folder: Path, name: str, step_s: int) -> Scenario:
    means_pu = _record_pu(name).reshape(-1, step_s).mean(axis=1)
    table = np.c_[np.arange(0, 86400, step_s) + step_s // 2, means_pu]
    path = folder / f"{name}-{step_s}.csv"
    np.savetxt(path, table, "%d,%.5f", header="time_s,value", comments="")
    return scenario.changed("pv", profile=Profile.model_construct(file=path))


def _ramps(name: str, hourly: Scenario) -> Iterator[Row]:
    cloudy = slice(*(3600 * hour for hour in _CLOUDY_H[name]))
    record = hourly.series(hourly.pv.profile, "pv")
    skies = [Sky(depth=1, seed=seed, top_pu=1 / hourly.pv.scale) for seed in _SEEDS]
    made_pu = np.array([with_clouds(record, sky, 0, 86400).values_pu[cloudy] for sky in skies])
    true_pu = _record_pu(name)[None, cloudy]
    for lag in (1, 10, 60):
        made, true = (np.abs(sun[:, lag:] - sun[:, :-lag]) for sun in (made_pu, true_pu))
        detail = f"99th percentile {np.quantile(made, 0.99) / np.quantile(true, 0.99):.2f}"
        what = f"Mean change in {lag} s, added clouds over record {name}"
        yield Row(what, made.mean() / true.mean(), None, detail)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for row in coarse(Path(scratch)):
            print(row, flush=True)
