"""How a run comes up during `settle_s`, and what `run` says of trips."""

import json

import pytest
from click.testing import CliRunner

from hil_rig.benches.farms import start_farm
from hil_rig.cli.main import main
from tests.support.files import make_plant, regulated_lane, write_scenario

TIME = {"end": "12:04:00", "settle_s": 120}


def run(path, law, *options):
    return CliRunner().invoke(main, ["run", str(path), "--law", law, *options]).stdout


def slow_lane(folder, settle_s):
    """With no control, its full sun lifts the far end beyond the trip at 1.10 pu."""
    return write_scenario(
        folder,
        houses=3,
        source_pu=1.03,
        pv={"per_load": 14.0},
        inverter={"lag_s": 4.0, "dead_time_s": 5.0, "trips": True},
        control={"period_s": 2.0},
        time=TIME | {"settle_s": settle_s},
    )


@pytest.mark.parametrize(
    ("settle_s", "shares"), [(8, [0.25, 0.5, 0.75, 1, 1, 1]), (0, [1, 1, 1, 1, 1, 1])]
)
def test_the_sun_rises_over_the_first_half_of_settle_s(tmp_path, settle_s, shares):
    plant = make_plant(tmp_path, time={"settle_s": settle_s})

    assert [plant.step(k).available_kw[0] / 7.6 for k in range(6)] == pytest.approx(shares)


def test_slow_inverters_do_not_trip_when_the_run_comes_up_gently(tmp_path):
    found = json.loads(run(slow_lane(tmp_path, 120), "neighbour", "--json"))

    assert found["tripped_sites"] == 0
    assert found["worst_site_curtailed_pct"] < 25
    assert "tripped" not in run(slow_lane(tmp_path, 120), "neighbour")


def test_a_trip_in_a_sudden_start_is_told_with_its_cause(tmp_path):
    path = slow_lane(tmp_path, 0)

    said, found = run(path, "none"), json.loads(run(path, "none", "--json"))

    assert (found["tripped_sites"], found["settle_tripped_sites"]) == (2, 0)
    assert "2 of 3 inverters tripped on voltage: h2 at 12:00:12, h3 at 12:00:12." in said
    assert "time.settle_s is 0" in said


def test_a_trip_during_settle_s_is_told_though_the_inverter_is_back(tmp_path):
    swell = {"kind": "source-step", "at_s": 5, "for_s": 2, "by_pu": 0.3}
    time = {"end": "12:06:00", "settle_s": 350}
    path = write_scenario(tmp_path, source_pu=0.98, inverter={"trips": True}, time=time)
    path.write_text(path.read_text() + "[[fault]]\n")
    path.write_text(path.read_text() + "".join(f"{k} = {v!r}\n" for k, v in swell.items()))

    found = json.loads(run(path, "none", "--json"))

    assert (found["tripped_sites"], found["settle_tripped_sites"]) == (1, 1)
    assert found["curtailed_pct"] < 100
    assert "1 of them tripped during time.settle_s" in run(path, "none")


def test_no_inverter_trips_on_a_full_sun_that_it_has_not_yet_had(tmp_path):
    tables = {"source_pu": 1.1, "pv": {"per_load": 25.0}, "inverter": {"trips": True}}
    sudden, gentle = (make_plant(tmp_path, time={"settle_s": s}, **tables) for s in (0, 120))

    sudden.step(0), gentle.step(0)

    assert [plant.inverters.protection.tripped[0] for plant in (sudden, gentle)] == [True, False]


def test_slow_regulators_are_not_charged_for_the_rise(tmp_path):
    feeder = regulated_lane(tmp_path)
    compensated = "delay=100 tapdelay=5 r=6 ctprim=100"
    feeder.write_text(feeder.read_text().replace("delay=15 tapdelay=0.5", compensated))
    plant = make_plant(tmp_path, feeder=feeder, time=TIME)
    in_full_sun, taps = plant.switchgear[0].position, []

    for index in range(240):
        plant.step(index)
        taps.append(plant.switchgear[0].position)

    assert taps[:30] == [in_full_sun] * 30  # where a law that drives it finds it
    assert max(taps) > in_full_sun + 1  # it did follow the sun
    assert set(taps[60:]) == {taps[-1]}
    assert taps[-1] == pytest.approx(in_full_sun, abs=1)


def test_a_test_farm_has_its_whole_sun_at_once(tmp_path):
    path = write_scenario(tmp_path, time=TIME)
    farm = start_farm(path, (), "none", None, None, False, "memory", tmp_path)

    assert farm.run(1).v_pu.max() > 1.05
