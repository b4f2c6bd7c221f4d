"""`docs/research/your-own-law.md`, followed as a researcher would."""

import asyncio
import csv
import json
import os
import re
import shlex
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.files import ROOT, write_scenario
from tests.support.gateway import STATUS, Gateway
from tests.support.processes import command, started

PAGE = (ROOT / "docs/research/your-own-law.md").read_text(encoding="utf-8")
LAW = "my_law.py:MyLaw"
SHORT = {"end": "12:00:40", "settle_s": 20}


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.S | re.M)


[SOURCE], (COMMANDS, _), (OPTIONS, SITE, ENTRY_POINT) = map(blocks, ("python", "sh", "toml"))
BROKEN = SOURCE.replace("        wanted =", "        1 / (self.share > -0.3)\n        wanted =")


@pytest.fixture
def here(tmp_path):
    (tmp_path / "my_law.py").write_text(SOURCE)
    return tmp_path


async def rig(folder, *arguments, code=0, **options):
    done = await command("hil-rig", *arguments, "--json", cwd=folder, **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout), done.stderr


@pytest.mark.slow
async def test_the_page_leads_from_an_empty_file_to_a_comparison(here):
    lines = [shlex.split(line, comments=True) for line in COMMANDS.splitlines()]

    _, ran, compared = [await command(*words, cwd=here) for words in lines]

    assert (ran.returncode, compared.returncode) == (0, 0), ran.stderr + compared.stderr
    over_pct = dict(re.findall(r"^ *(\S+) +([\d.]+) %", compared.stdout, re.M))
    assert f"{LAW} {over_pct[LAW]} %" in re.sub(" +", " ", ran.stdout)
    assert 0 < float(over_pct[LAW]) < float(over_pct["none"])
    assert LAW in (here / "voltwarden-report.html").read_text()


@pytest.mark.slow
async def test_its_options_reach_it_and_its_planned_files_check(here):
    path = write_scenario(here, time=SHORT)
    plain, _ = await rig(here, "run", path, "--law", LAW)
    path.write_text(f"{path.read_text()}\n{OPTIONS}")

    wide, _ = await rig(here, "run", path, "--law", LAW)
    planned = await command("hil-rig", "plan", path, "--law", LAW, "--out", "sites", cwd=here)

    assert (plain["law"], planned.returncode) == (LAW, 0)
    assert wide["peak_pu"] < plain["peak_pu"] < 1.055
    site = next((here / "sites").glob("h*.toml"))
    assert "width_pu = 0.08" in site.read_text()
    assert (await command("edge-controller", "check", site)).returncode == 0


@pytest.mark.slow
async def test_an_installed_law_is_found_by_its_entry_point(here):
    (here / "my_package").mkdir()
    (here / "my_law.py").rename(here / "my_package/laws.py")
    (info := here / "my_package-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my-package\nVersion: 1\n")
    entry = ENTRY_POINT.splitlines()[1].replace('"', "")
    (info / "entry_points.txt").write_text(f"[voltwarden.laws]\n{entry}\nlocal = nowhere:Law\n")
    path, env = write_scenario(here, time=SHORT), os.environ | {"PYTHONPATH": str(here)}

    for law in ("droop", "local"):
        found, _ = await rig(here, "run", path, "--law", law, env=env)
        assert (found["law"], found["peak_pu"] < 1.055) == (law, True)


@pytest.mark.parametrize(
    ("source", "law", "words"),
    [
        (SOURCE, "absent.py:MyLaw", "absent.py"),
        (SOURCE, "my_law.py", "Give my_law.py:MyLaw"),
        (SOURCE, "droop", "There is no law 'droop'"),
        (SOURCE + "x = (\n", LAW, r"my_law.py, line \d+: SyntaxError"),
        ("import nowhere\n", LAW, "line 1: ModuleNotFoundError"),
        ("MyLaw = 3\n", LAW, "is not a law"),
        (SOURCE + "    fallback = 'coordinated'\n", LAW, "needs no plan"),
        (SOURCE + f"    fallback = '{LAW}'\n", LAW, "falls back to"),
    ],
)
@pytest.mark.slow
async def test_a_law_that_cannot_be_loaded_is_bad_input(here, source, law, words):
    (here / "my_law.py").write_text(source)
    (here / "site.toml").write_text(SITE.replace(LAW, law))

    checked = await command("edge-controller", "check", here / "site.toml")
    ran = await command("hil-rig", "run", write_scenario(here), "--law", law, cwd=here)

    for done in (checked, ran):
        assert (done.returncode, bool(re.search(words, done.stderr, re.I))) == (2, True), (
            done.stderr
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_file_saved_on_windows_is_found_beside_the_site_file(here, encoding):
    (here / "my_law.py").write_text(SOURCE, encoding=encoding, newline="\r\n")
    (here / "site.toml").write_text(SITE)

    done = await command("edge-controller", "check", here / "site.toml")

    assert (done.returncode, f"law {LAW}," in done.stdout) == (0, True), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["run"], ["run", "--bench=live"], ["compare"], ["hosting"]])
async def test_the_rig_gives_the_results_of_a_law_that_fails_and_exits_with_1(here, arguments):
    (here / "my_law.py").write_text(BROKEN)
    fast = {"control": {"period_s": 0.25}, "inverter": {"lag_s": 0.3}}
    path = write_scenario(here, time={"end": "12:00:12", "settle_s": 8}, **fast)

    found, told = await rig(here, *arguments, path, "--law", LAW, code=1)

    assert re.search(rf"The law {LAW} failed \(ZeroDivisionError.* \[law-failed\]", told), told
    [row] = [row for row in found.get("rows", [found]) if row["law"] == LAW]
    assert row.get("over_pct", row.get("out_pct")) == 0  # `local` held it
    assert found.get("verdict", {}).get("law") != LAW


async def test_the_daemon_falls_back_tells_everyone_and_takes_the_mended_law(
    here, start_bench, mosquitto
):
    (here / "my_law.py").write_text(BROKEN)
    bench, began_s = await start_bench(), time.time()
    tables = {"site": {"name": "h0"}, "peers": {"url": mosquitto.url, "group": "lane"}}
    path = bench.site(control={"law": LAW}, status=STATUS, history={"path": "h.db"}, **tables)
    async with started("edge-controller", "run", path) as process:
        daemon = Gateway(process)
        following = asyncio.create_task(daemon.follow())
        status = await daemon.status(lambda status: "law-failed" in status["alarm_codes"])
        await bench.held()
        metrics = (await daemon.get("metrics"))[1]
        fleet = await command("edge-controller", "fleet", mosquitto.url, "--json", "--wait=2")
        (here / "my_law.py").write_text("x = (")
        await daemon.reload()
        assert (await daemon.status())["alarm_details"] == status["alarm_details"]
        (here / "my_law.py").write_text(SOURCE)
        await daemon.reload()
        await daemon.status(lambda status: status["law"] == LAW and not status["alarms"])
        assert await daemon.stop() == 0
        await following

    [alarm] = status["alarm_details"]
    assert (status["law"], status["ladder"]) == ("local", [LAW, "local"])
    assert (alarm["severity"], [alarm["text"]]) == ("critical", status["alarms"])
    assert began_s < alarm["since_unix_s"] < time.time()
    assert (daemon.log.count("Traceback"), "[law-failed]" in daemon.log) == (1, True)
    samples = {s.name: s for f in text_string_to_metric_families(metrics) for s in f.samples}
    start = samples["voltwarden_alarm_start_time_seconds"]
    assert start.labels == {"site": "h0", "code": "law-failed", "severity": "critical"}
    assert start.value == pytest.approx(alarm["since_unix_s"], abs=0.01)
    [row] = json.loads(fleet.stdout)["sites"]
    assert (fleet.returncode, row["alarm_codes"]) == (1, ["law-failed"])
    assert row["alarm_details"][0]["since_unix_s"] == alarm["since_unix_s"]
    (here / "my_law.py").unlink()  # neither of these may need it
    assert (await command("edge-controller", "release", path)).returncode == 0
    await command("edge-controller", "export", path, "--csv", here / "out.csv")
    rows = csv.DictReader((here / "out.csv").open(newline=""))
    kept = {(row["alarm_codes"], row["alarm_severities"], row["alarms_since"]) for row in rows}
    [(_, severity, since)] = [found for found in kept if found[0] == "law-failed"]
    assert (severity, since[:2], ("", "", "") in kept) == ("critical", "20", True)


def test_the_fixture_takes_it(here, inverter_farm):
    farm = inverter_farm(law=f"{here}/{LAW}", bench="memory")
    farm.inject("source-step", at_s=5, by_pu=0.03)

    assert farm.run(60).q_kvar[-1].min() < -1
