"""Studies over seeds, days and placements: interrupted, and on a Dask cluster."""

import json
import os
import signal
from contextlib import asynccontextmanager

import pytest

from tests.support.files import lane, regulated_lane, write_scenario
from tests.support.processes import command, free_port, line_with, started

pytestmark = pytest.mark.slow
DAYS = ("--day=2024-06-20", "--day=2024-06-21")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/voltwarden/runs"


def scenario(folder):
    """A dull day and a bright one, and a model in two files and another folder."""
    for name in ("study", "model"):
        (folder / name).mkdir(parents=True)
    lane(folder / "model", houses=4, source_pu=1.03).rename(folder / "model/Parts.DSS")
    (folder / "model/master.dss").write_text("Redirect parts.dss\n")
    rows = (
        f"2024-06-{day} {hour}:00,{pu}" for day, pu in ((20, 0.1), (21, 1)) for hour in (11, 13)
    )
    (folder / "study/days.csv").write_text("\n".join(["time,value", *rows]))
    return write_scenario(
        folder / "study",
        feeder="../model/master.dss",
        pv={"profile": "days.csv", "share": 0.5, "per_load": 8.0},
        time={"end": "12:01:00", "settle_s": 30, "date": "2024-06-21"},
    )


async def study(*arguments):
    done = await command("hil-rig", *arguments, "--law=local", "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.mark.full
async def test_the_goals_must_hold_in_every_variation(tmp_path):
    path, report = scenario(tmp_path), tmp_path / "report.html"

    found, _ = await study("compare", path, *DAYS, "--placements=3", "--report", report)

    uncontrolled = {label: rows[0] for label, rows in found["variations"].items()}
    assert [row["over_pct"] for row in uncontrolled.values()] == [0, 0, 0, 100, 100, 100]
    assert len({row["peak_pu"] for row in uncontrolled.values()}) > 2
    pooled = found["rows"][0]
    assert (pooled["over_pct"], pooled["peak_pu"]) == (100, uncontrolled[found["shown"]]["peak_pu"])
    wastes_kw = [row["waste_kw"] for row in uncontrolled.values()]
    assert pooled["waste_kw"] == pytest.approx(sum(wastes_kw) / 6, abs=1e-4)
    assert "2024-06-20, placement 2" in report.read_text()
    dull, both = [(await study("hosting", path, *days))[0]["rows"][0] for days in (DAYS[:1], DAYS)]
    assert both["kva"] < dull["kva"] / 2


async def test_an_interrupted_study_goes_on_unless_a_file_has_changed(tmp_path, cache):
    arguments = "compare", scenario(tmp_path), "--seeds=4", "--jobs=1"

    async def interrupt():
        async with started("hil-rig", *arguments, "--law=local", "--json") as rig:
            await line_with(rig.stderr, "3 of 44")
            rig.send_signal(signal.SIGINT)
            assert b"Give the same command" in (await rig.communicate())[1]

    await interrupt()
    assert 3 <= len(list(cache.iterdir())) < 44
    resumed, said = await study(*arguments)
    assert ("Going on" in said, list(cache.iterdir())) == (True, [])

    await interrupt()
    os.utime(tmp_path / "model/Parts.DSS")
    afresh, said = await study(*arguments)
    assert ("Going on" in said, afresh) == (False, resumed)


@asynccontextmanager
async def cluster():
    address, quiet = (
        f"tcp://127.0.0.1:{free_port()}",
        ("--no-dashboard", "--dashboard-address=127.0.0.1:0"),
    )
    worker = ("--nthreads=1", "--no-nanny", "--host=127.0.0.1", *quiet)
    async with (
        started("dask", "scheduler", "--host", address, *quiet),
        started("dask", "worker", address, *worker, cwd="/") as first,
        started("dask", "worker", address, *worker, cwd="/") as second,
    ):
        for process in (first, second):
            await line_with(process.stderr, "Registered to")
        yield address


async def test_a_cluster_gives_the_same_results_without_our_files(tmp_path):
    path = scenario(tmp_path / "ours")
    studies = [("hosting", path, "--seeds=2"), ("compare", path, *DAYS, "--placements=2")]
    here = [(await study(*arguments))[0] for arguments in studies]

    async with cluster() as address:
        assert (await study(*studies[0], "--scheduler", address))[0] == here[0]
        arguments = (*studies[1], "--scheduler", address, "--law=local", "--json")
        async with started("hil-rig", *arguments) as rig:
            await line_with(rig.stderr, "1 of 44")
            (model := tmp_path / "ours/model").rename(tmp_path / "hidden")
            await line_with(rig.stderr, "20 of 44")
            (tmp_path / "hidden").rename(model)
            out, _ = await rig.communicate()

    assert json.loads(out) == here[1]


@pytest.mark.full
async def test_advice_is_confirmed_on_the_cluster_in_every_placement(tmp_path):
    feeder = regulated_lane(tmp_path)
    feeder.write_text(feeder.read_text().replace("vreg=120", "vreg=126"))
    time = {"end": "12:00:30", "settle_s": 20}
    path = write_scenario(tmp_path, feeder=feeder, pv={"share": 0.75}, time=time)

    async with cluster() as address:
        found, _ = await study("compare", path, "--placements=2", "--scheduler", address)

    before, after = found["rows"][1], found["advice"]["rows"][1]
    assert found["advice"]["commands"]
    assert (before["law"], before["meets_goals"], after["meets_goals"]) == ("ieee1547", False, True)


@pytest.mark.full
@pytest.mark.full
async def test_meters_and_added_clouds_travel_to_the_cluster(tmp_path):
    rows = (f"m1,2024-06-{day} {hour}:00,{day / 10}" for day in (20, 21) for hour in range(24))
    (tmp_path / "meters.csv").write_text("\n".join(["meter,time,kW", *rows]))
    (tmp_path / "map.csv").write_text("meter,load\nm1,h1\n")
    load = {"meters": {"file": "meters.csv", "mapping": "map.csv"}}
    pv = {"variability": 1, "scale": 0.5}
    path = write_scenario(tmp_path, load=load, pv=pv, time={"end": "12:02:00"})
    arguments = "compare", path, "--day=2024-06-20", "--day=2024-06-21", "--seeds=2"

    here, _ = await study(*arguments)
    async with cluster() as address:
        there, _ = await study(*arguments, "--scheduler", address)

    assert there == here
    assert len({runs[0]["waste_kw"] for runs in here["variations"].values()}) == 4


@pytest.mark.full
async def test_a_users_law_travels_to_the_cluster(tmp_path):
    path, law = scenario(tmp_path / "ours"), tmp_path / "ours/mine.py"
    law.write_text("from edge_controller.laws.local import Local as Mine\n")

    async with cluster() as address:
        arguments = "compare", path, "--scheduler", address, "--law=mine.py:Mine", "--law=local"
        done = await command("hil-rig", *arguments, "--json", cwd=law.parent)

    rows = {row["law"]: row for row in json.loads(done.stdout)["rows"]}
    assert rows["mine.py:Mine"]["waste_kw"] == rows["local"]["waste_kw"] != rows["none"]["waste_kw"]


async def test_placements_need_a_draw_and_a_scheduler_must_answer(tmp_path):
    path = write_scenario(tmp_path)

    alike = await command("hil-rig", "compare", path, "--placements=2", "--json")
    absent = await command(
        "hil-rig", "compare", path, f"--scheduler=tcp://127.0.0.1:{free_port()}", "--json"
    )

    assert (alike.returncode, "no draw" in alike.stderr) == (2, True)
    assert (absent.returncode, "No Dask scheduler" in absent.stderr) == (1, True)
