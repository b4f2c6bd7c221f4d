"""Clouds for coarse solar data, and what the rig says of such data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_controller.base.errors import InputError
from edge_controller.base.tables.series import Series
from hil_rig.study.coarse import coarse_sun
from sim_plant.variability import Sky, with_clouds
from tests.support.files import make_plant, shared

HOURS = [0] * 6 + [0.05, 0.25, 0.45, 0.6, 0.7, 0.75, 0.8, 0.7, 0.3, 0.4, 0.25, 0.05] + [0] * 6


def means(values, step_s=3600):
    return Series([step_s * (k + 0.5) for k in range(len(values))], values)


def clouded(series, depth=1.0, seed=0, top_pu=1.05, start_s=0, end_s=86400):
    return with_clouds(series, Sky(depth=depth, seed=seed, top_pu=top_pu), start_s, end_s)


def plant_on(folder, values=HOURS, step_s=3600, houses=1, time=None, **pv):
    rows = (f"{step_s * (k + 0.5)},{value}" for k, value in enumerate(values))
    (folder / "coarse.csv").write_text("\n".join(["time_s,value", *rows]))
    return make_plant(folder, houses=houses, pv={"profile": "coarse.csv"} | pv, time=time or {})


def available_pu(plant, seconds):
    return np.array([plant.step(k).available_kw / plant.kva for k in range(seconds)])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    values=st.lists(st.sampled_from([0, 1e-4, 1, 1.2]) | st.floats(0, 1), min_size=2, max_size=6),
    step_s=st.sampled_from([60, 300, 1800, 3600]),
    depth=st.floats(0.01, 1),
    top_pu=st.sampled_from([1, 1.1]),
)
def test_each_interval_keeps_its_energy_within_the_bounds(values, step_s, depth, top_pu):
    sun = clouded(means(values, step_s), depth, top_pu=top_pu)

    seconds_pu = np.reshape(sun.values_pu, (-1, step_s))
    assert seconds_pu.mean(axis=1) == pytest.approx(values, abs=1e-4)
    assert seconds_pu.min() >= 0
    assert (seconds_pu.max(axis=1) <= np.maximum(values, top_pu) + 1e-9).all()
    assert not seconds_pu[np.equal(values, 0)].any()


def test_clouds_follow_the_seed_and_the_depth_but_not_the_runs_length():
    def noon(**keys):
        sun = clouded(means(HOURS), **keys)
        return np.array([sun.sun_at(time_s) for time_s in range(43200, 46800)])

    assert (noon() == noon(start_s=43200, end_s=43230)).all()
    assert np.abs(noon() - noon(seed=1)).max() > 0.5
    assert np.ptp(noon(depth=0.5)) == pytest.approx(np.ptp(noon()) / 2, abs=0.05)
    assert np.abs(np.diff(clouded(means(HOURS)).values_pu)).max() < 0.2  # no jump at the hours


def test_fine_data_is_left_as_it_is():
    fine = means([0.2, 0.9] * 50, 10)

    assert clouded(fine) is fine


@pytest.mark.parametrize(("name", "first_h", "last_h"), [("a", 9, 14), ("c", 11, 14)])
@pytest.mark.slow
def test_ramps_come_near_those_of_the_record_behind_the_hours(name, first_h, last_h):
    path = shared(f"profiles/pv_cloudy_{name}_1s.csv")
    true_pu = np.interp(np.arange(86400), *np.loadtxt(path, delimiter=",", skiprows=1).T, 0, 0)
    hourly = means(true_pu.reshape(24, -1).mean(axis=1).tolist())
    cloudy = slice(3600 * first_h, 3600 * last_h)

    def ramps(sun_pu):
        changes = [np.abs(sun_pu[lag:] - sun_pu[:-lag]) for lag in (1, 10, 60)]
        return np.array([[change.mean(), np.quantile(change, 0.99)] for change in changes])

    made = [ramps(np.array(clouded(hourly, seed=seed).values_pu)[cloudy]) for seed in (5, 6, 7)]
    assert np.mean(made, axis=0) / ramps(true_pu[cloudy]) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_the_plant_gets_the_hours_energy_even_near_its_rating(tmp_path):
    plant = plant_on(tmp_path, [min(1.25 * value, 1) for value in HOURS], variability=1)

    sun_pu = available_pu(plant, 3600)

    assert sun_pu.mean() == pytest.approx(0.95, abs=1e-4)
    assert sun_pu.min() < 0.6


@pytest.mark.parametrize("own", [{}, {"profiles": {"h*": "coarse.csv"}}])
@pytest.mark.slow
def test_added_clouds_cross_the_feeder(tmp_path, own):
    time = {"start": "14:00:00", "end": "15:00:00"}
    plant = plant_on(tmp_path, houses=2, time=time, variability=1, crossing_s=20, **own)

    first_pu, last_pu = available_pu(plant, 900).T

    assert np.abs(first_pu - last_pu).max() > 0.2
    assert first_pu[100:-20] == pytest.approx(last_pu[120:], abs=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "is coarse (hourly), so it has no cloud edges"),
        ({"values": np.repeat(HOURS, 2), "step_s": 1800}, "(half-hourly)"),
        ({"values": np.repeat(HOURS, 12), "step_s": 300}, "(a sample every 5 min)"),
        ({"variability": 0.5}, "made up, with pv.variability = 0.5"),
        ({"variability": 1, "values": [1] * 24, "scale": 1}, "put no cloud edge"),
    ],
)
def test_coarse_data_is_named(tmp_path, keys, words):
    (said,) = coarse_sun(plant_on(tmp_path, **keys))

    assert words in said


def test_only_coarse_data_that_some_site_runs_on_is_named(tmp_path):
    rows = (f"{43200 + 5 * k},0.5" for k in range(721))
    (tmp_path / "fine.csv").write_text("\n".join(["time_s,value", *rows]))

    assert not coarse_sun(plant_on(tmp_path, profile="fine.csv"))
    assert not coarse_sun(plant_on(tmp_path, profiles={"h1": "fine.csv"}))
    assert not coarse_sun(plant_on(tmp_path, time={"start": "01:00:00", "end": "02:00:00"}))
    assert not coarse_sun(make_plant(tmp_path, pv={"cloud_s": 60}))
    (said,) = coarse_sun(plant_on(tmp_path, houses=3, profiles={"h1": "fine.csv"}))
    assert "of 2 of the 3 sites" in said


def test_generated_clouds_take_no_variability(tmp_path):
    with pytest.raises(InputError, match="cloud_s has its own"):
        make_plant(tmp_path, pv={"cloud_s": 60, "variability": 1})
