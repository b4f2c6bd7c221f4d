"""`init` with profiles and meters, and the options that settle what they leave open."""

import tomllib
from datetime import datetime, timedelta

import pytest
from click.testing import CliRunner

from edge_controller.base.tables.keys import Profile
from hil_rig.cli.main import main
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import STREET


def init(*arguments):
    return CliRunner().invoke(
        main, ["init", *map(str, (STREET, *arguments))], catch_exceptions=False
    )


def days_of(path, header, row, first=datetime(2025, 6, 17)):
    """Three days. A row gets its time, and a sun that is 1 at noon on the second."""
    times = [first + timedelta(hours=hour) for hour in range(72)]
    suns = [max(1 - abs(t.hour - 12) / 6, 0) / (1 + (k // 24 != 1)) for k, t in enumerate(times)]
    path.write_text("\n".join([header, *map(row, times, suns)]))
    return path


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_key_of_a_profile_is_an_option():
    flags = {flag for option in main.commands["init"].params for flag in option.opts}

    assert {f"--{key.replace('_', '-')}" for key in Profile.model_fields} - flags == {"--file"}


def test_options_settle_one_file_that_holds_both_in_utc(tmp_path):
    both = days_of(
        tmp_path / "both.csv",
        "Time,East (W),West (W),House (W)",
        lambda t, sun: f"{t - timedelta(hours=10)}Z,{4000 * sun},1,{100 + 300 * sun}",
    )
    files = "--pv", both, "--load", both
    columns = "--column", "pv:east", "--column", "load:house"

    refusals = init(*files), init(*files, *columns)
    result = init(*files, *columns, "--shift-h", 10)

    assert [each.exit_code for each in (*refusals, result)] == [2, 2, 0]
    assert "Give column" in refusals[0].output
    assert "shift_h = 10" in refusals[1].output
    assert "both.csv: power in W from 'East (W)'" in result.output
    plant = Plant(load_scenario(tmp_path / "scenario.toml"))
    assert (plant.sun.at(9 * 3600), plant.load.at(9 * 3600)) == pytest.approx((0.5, 0.625))


def test_a_load_from_another_year_gives_its_day_in_season(tmp_path):
    sun = days_of(tmp_path / "sun.csv", "Time,PV (W)", lambda t, sun: f"{t},{sun}")
    load = days_of(
        tmp_path / "load.csv", "Time,kW", lambda t, _: f"{t},{t.day}", datetime(2021, 6, 14)
    )

    result = init("--pv", sun, "--load", load)

    assert "day is 2025-06-18, but its load is from 2021-06-16" in result.output
    assert Plant(load_scenario(tmp_path / "scenario.toml")).load.at(43200) == 1


def test_meters_set_the_year_and_reach_their_loads(tmp_path):
    sun = days_of(tmp_path / "sun.csv", "Time,PV (W)", lambda t, sun: f"{t},{sun}")
    meters = days_of(
        tmp_path / "meters.csv",
        "meter,time,kW",
        lambda t, _: f"m1,{t},{t.day / 10}\nm2,{t},1",
        datetime(2023, 6, 17),
    )
    (tmp_path / "map.csv").write_text("meter,load\nm1,h1\n")

    result = init("--pv", sun, "--meters", meters, "--meter-map", "map.csv", "--variability", 1)

    assert result.exit_code == 0, result.output
    assert "Meters that match no load (1): m2" in result.output
    document = tomllib.loads((tmp_path / "scenario.toml").read_text())
    assert (document["time"]["date"], document["pv"]["variability"]) == ("2023-06-18", 1)
    feeder = Plant(load_scenario(tmp_path / "scenario.toml")).feeder
    first = next(customer for customer in feeder.customers if customer.name == "h1")
    assert feeder.drawn_kva(first.terminals[0]).real == pytest.approx(1.8, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--column", "x"], "Give --pv or --load or --meters too"),
        (["--pv", "a.csv", "--peak", "load:5"], "Give --load too"),
        (["--pv", "a.csv", "--zone", "Mars/Olympus"], "no such time zone"),
        (["--pv", "a.csv", "--date", "18.6.25"], "such as 2024-06-21"),
        (["--meter-map", "a.csv"], "Give --meters too"),
    ],
)
def test_an_option_that_cannot_serve_is_refused(tmp_path, options, cause):
    result = init(*options)

    assert (result.exit_code, cause in result.output) == (2, True)
    assert not (tmp_path / "scenario.toml").exists()
