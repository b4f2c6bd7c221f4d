"""`hil-rig accept`, as an integrator runs it."""

import json
import re
import shlex
import signal
import sys
from xml.etree import ElementTree

import pytest

from hil_rig.accept.suite import CASES
from sim_plant.faults.kinds import KINDS
from sim_plant.vendors import VENDORS
from tests.support.browser import dom_of
from tests.support.files import ROOT, write_toml
from tests.support.processes import command, line_with, started

TOY = shlex.join([sys.executable, str(ROOT / "tests/support/toy_gateway.py")])
QUICK = ("--period", 0.25)


def toy(flaw):
    return "--command", f"{TOY} {{host}} {{port}} {{period_s}} {flaw}"


async def accept(folder, *arguments, cases=(), **options):
    chosen = [f"--case={case}" for case in cases]
    done = await command(
        "hil-rig", "accept", *arguments, *chosen, "--json", "--out", folder, **options
    )
    document = json.loads(done.stdout)
    assert done.returncode == (not document["passed"]), done.stderr
    return document


def test_each_kind_of_fault_has_a_case():
    assert set(KINDS) - {"source-step"} <= set(CASES)
    last = ["wrong-sign", "keeps-lifting", "standby", "stiff-inside", "stiff-grid"]
    assert list(CASES)[-5:] == last


@pytest.mark.slow
@pytest.mark.timeout(600)
async def test_the_daemon_passes_every_case(tmp_path):
    document = await accept(tmp_path, "--period", 0.5, seconds=580)

    assert [row for row in document["rows"] if not row["ok"]] == []
    cases = [name for name, case in CASES.items() if case.suits(VENDORS["generic"])]
    assert document["cases"] == dict.fromkeys(cases, "passed")
    assert {row["case"] for row in document["rows"]} == set(cases)
    page = (tmp_path / "acceptance.html").read_text()
    assert page.count("<svg") == 2 * len(cases)
    assert "Traceback" not in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flaw", "case", "quantity"),
    [
        ("no-timer", "timer-armed", "set-points with no revert timer"),
        ("wrong-sign", "step-up", "time to be within limits (s)"),
        ("too-much-gain", "no-oscillation", "swing of the vars (pu)"),
        ("does-nothing", "tap-move", "time to be within limits (s)"),
    ],
)
async def test_a_flaw_fails_its_case(tmp_path, flaw, case, quantity):
    document = await accept(tmp_path, *toy(flaw), *QUICK, cases=[case])

    assert document["cases"] == {case: "failed"}
    assert quantity in [row["quantity"] for row in document["rows"] if not row["ok"]]


@pytest.mark.slow
async def test_a_gateway_that_acts_as_if_it_were_alone_fails(tmp_path):
    rigid = shlex.join([sys.executable, str(ROOT / "tests/support/rigid_gateway.py")])
    broken = {
        "export-cap": "highest output (pu)",
        "frequency": "rise of the limit meanwhile (pu)",
        "keeps-lifting": "caps after the last three lifts",
    }

    document = await accept(
        tmp_path, "--command", f"{rigid} {{host}} {{port}} {{period_s}}", *QUICK, cases=broken
    )

    failed = {(row["case"], row["quantity"]) for row in document["rows"] if not row["ok"]}
    assert failed >= set(broken.items())


@pytest.mark.slow
async def test_the_same_gateway_with_no_flaw_passes_those_cases(tmp_path):
    cases = ["step-up", "no-oscillation", "timer-armed", "tap-move"]

    document = await accept(tmp_path, *toy("none"), *QUICK, cases=cases)

    assert document["cases"] == dict.fromkeys(cases, "passed")


async def test_the_three_reports_agree_and_a_command_stays_text(tmp_path):
    cases = ["step-up", "modbus-drop", "peer-greedy"]
    flaw = "'<script>document.body.remove()</script>'"

    document = await accept(tmp_path, *toy(flaw), *QUICK, cases=cases)

    # It has no second try, so a dropped connection ends it.
    assert document["cases"] == dict(zip(cases, ("passed", "failed", "skipped"), strict=True))
    assert json.loads((tmp_path / "acceptance.json").read_text()) == document
    assert {"case", "quantity", "expected", "measured", "ok"} <= document["rows"][0].keys()
    suite = ElementTree.parse(tmp_path / "acceptance.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert "crashes" in suite.find("testcase[@name='modbus-drop']/failure").get("message")
    page = dom_of((tmp_path / "acceptance.html").as_uri(), tmp_path)
    assert "Failed: 1 failed, 1 passed, 1 skipped." in page
    assert "&lt;script&gt;" in page
    assert "not a certification" in page


@pytest.mark.slow
async def test_an_external_gateway_on_a_serial_line_takes_its_cases_in_turn(tmp_path):
    cases = [f"--case={case}" for case in ("step-up", "rtu-noise", "gateway-kill")]
    arguments = ("--external=pty", *QUICK, *cases, "--json", "--out", tmp_path)
    async with started("hil-rig", "accept", *arguments) as rig:
        [url] = re.findall(r"rtu://\S+", (await rig.stderr.readline()).decode())
        inverter = {"name": "roof", "url": url, "nominal_v": 240, "response_s": 0.5}
        site = {"control": {"mode": "control", "period_s": 0.25}, "inverter": [inverter]}
        async with started("edge-controller", "run", write_toml(tmp_path / "site.toml", site)):
            out, _ = await rig.communicate()

    verdicts = {"step-up": "passed", "rtu-noise": "passed", "gateway-kill": "skipped"}
    assert (json.loads(out)["cases"], rig.returncode) == (verdicts, 0)


@pytest.mark.parametrize(
    ("arguments", "status", "named"),
    [
        (["--case=nothing"], 2, "--list"),
        (["--command=true"], 2, "{url}"),
        (["--command=no-such-program {url}", "--case=sag"], 2, "cannot be started"),
        (["--command=false {url}", "--case=sag"], 1, "ended with status 1"),
        (["--external=pty", "--wait=1"], 1, "No gateway reached house"),
        (["--external=pty", "--case=gateway-kill"], 1, "No verdict"),
    ],
)
@pytest.mark.slow
async def test_what_cannot_be_judged_is_never_a_pass(tmp_path, arguments, status, named):
    (old := tmp_path / "acceptance.json").write_text('{"passed": true}')

    done = await command("hil-rig", "accept", *arguments, "--out", tmp_path)

    assert status == 2 or not (old.exists() and json.loads(old.read_text())["passed"])
    assert done.returncode == status
    assert named in done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_run_that_is_cut_short_keeps_its_finished_cases_and_is_no_pass(tmp_path, number):
    cases = [f"--case={case}" for case in ("step-up", "no-oscillation", "tap-move", "peer-greedy")]
    arguments = (*toy("none"), *QUICK, *cases, "--jobs=1", "--out", tmp_path)
    async with started("hil-rig", "accept", *arguments) as rig:
        await line_with(rig.stderr, "step-up: passed")
        rig.send_signal(number)
        out, err = map(bytes.decode, await rig.communicate())

    headline = "Cut short: 1 passed, 1 skipped, 2 unfinished."
    assert (rig.returncode, out.splitlines()[-1], "Traceback" in err) == (1, headline, False)
    assert "--case no-oscillation --case tap-move\n" in out
    document = json.loads((tmp_path / "acceptance.json").read_text())
    assert (document["passed"], document["cut_short"]) == (False, True)
    oks = {(row["case"], row["ok"]) for row in document["rows"]}
    assert oks == {("step-up", True), ("no-oscillation", False), ("tap-move", False)}
    suite = ElementTree.parse(tmp_path / "acceptance.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "errors", "failures")] == ["4", "2", "0"]
    assert "cut short" in suite.find("testcase[@name='tap-move']/error").get("message")
    page = (tmp_path / "acceptance.html").read_text()
    assert (f"<h1>{headline}</h1>" in page, page.count("<svg")) == (True, 2)


@pytest.mark.slow
async def test_a_gateway_that_starts_only_once_keeps_that_case(tmp_path):
    once = f"mkdir {tmp_path}/began && exec {toy('none')[1]}"
    arguments = ("--command", shlex.join(["sh", "-c", once]), *QUICK, "--jobs=1")

    document = await accept(tmp_path, *arguments, cases=["step-up", "tap-move"])

    assert document["cases"] == {"step-up": "passed", "tap-move": "unfinished"}
    assert not document["passed"]
