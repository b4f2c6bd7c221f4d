"""From a wheel and from git, outside the checkout, and the pilot guide command by command."""

import asyncio
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support.browser import dom_of
from tests.support.files import ROOT
from tests.support.processes import PIPE, eventually, free_port, get, line_with, until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
UV = ROOT / ".tools/bin/uv"
PIP = ROOT / ".tools/bin/pip"


def run(*words, **options):
    done = subprocess.run([*map(str, words)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(UV, "build", "--wheel", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def installed(folder, what):
    run(UV, "venv", "--python", sys.executable, folder / "env")
    run(UV, "pip", "install", "--python", folder / "env", what, cwd=folder)
    return folder / "env/bin"


@pytest.mark.parametrize("source", ["wheel", "git"])
async def test_the_base_install_steers_and_has_no_simulator(tmp_path, wheel, start_bench, source):
    what = wheel if source == "wheel" else f"git+{ROOT.as_uri()}"
    programs = await asyncio.to_thread(installed, tmp_path, what)
    bench = await start_bench()
    site = bench.site(status={"listen": ":0"}, history={"path": "history.db"})

    await asyncio.to_thread(run, programs / "edge-controller", "run", site, "--cycles=30", cwd="/")

    assert min(state.q_kvar[0] for state in bench.states) < -1
    assert "Type=notify" in run(programs / "edge-controller", "service", site, cwd="/")
    packages = run(UV, "pip", "list", "--python", programs / "python").lower()
    assert [name for name in ("numpy", "scipy", "dss", "amqtt") if name in packages] == []
    demo = subprocess.run([programs / "hil-rig", "demo"], cwd=tmp_path, capture_output=True)
    assert (demo.returncode, b"sim extra" in demo.stderr) == (1, True)


@pytest.mark.parametrize("machine", ["armv7l", "aarch64"])
def test_nothing_needs_a_compiler_on_arm(tmp_path, wheel, machine):
    platforms = [f"--platform=manylinux{tag}_{machine}" for tag in ("2014", "_2_28", "_2_31")]

    run(PIP, "download", "--only-binary=:all:", *platforms, "--dest", tmp_path, wheel)

    assert [path for path in tmp_path.iterdir() if machine in path.name]
    assert all(machine in path.name or "none-any" in path.name for path in tmp_path.iterdir())


def test_a_wheel_alone_leads_from_the_example_to_a_plan(tmp_path, wheel):
    rig = installed(tmp_path, f"{wheel}[sim]") / "hil-rig"

    run(rig, "init", "--example", cwd=tmp_path)
    compared = run(rig, "compare", "scenario.toml", "--law=local", "--seconds=130", cwd=tmp_path)
    run(rig, "plan", "scenario.toml", "--law=neighbour", "--out=sites", cwd=tmp_path)

    assert "ieee1547" in compared
    assert len([*(tmp_path / "sites").glob("h*.toml")]) == 24


async def test_the_demo_runs_from_a_wheel_and_links_to_the_fleet(tmp_path, wheel):
    programs = await asyncio.to_thread(installed, tmp_path, f"{wheel}[sim]")
    demo = await asyncio.create_subprocess_exec(
        programs / "hil-rig", "demo", cwd=tmp_path, stdout=PIPE
    )
    try:
        url = await line_with(demo.stdout, r"http://\S+")
        await eventually(lambda: get(f"{url}api/fleet"), lambda reply: "24 sites" in reply[1])
        page = await asyncio.to_thread(dom_of, url, tmp_path)
        out = (await demo.communicate())[0].decode()
    finally:
        with suppress(ProcessLookupError):
            demo.kill()

    assert (demo.returncode, ">h24</a>" in page) == (0, True)
    rows = [line.split() for line in out.splitlines() if line.rstrip().endswith("kW")]
    over_pct = {row[0]: float(row[1]) for row in rows}
    assert list(over_pct) == ["none", "ieee1547", "local", "neighbour"]
    assert over_pct["ieee1547"] > 2 * max(over_pct["local"], over_pct["neighbour"])
    assert (tmp_path / "voltwarden-demo.png").read_bytes().startswith(b"\x89PNG")


class Shell:
    """Runs the guide's lines. In systemd's place, it does what the installed unit says."""

    def __init__(self, folder):
        self.folder, self.background = folder, []
        path = [ROOT / ".venv/bin", ROOT / ".tools/bin", os.environ["PATH"], "/usr/sbin"]
        self.options = {"env": os.environ | {"PATH": ":".join(map(str, path))}}

    async def run(self, line, cwd):
        if line.startswith("systemctl"):
            await self._systemctl(line.split()[1])
        elif line.endswith("&"):
            await self._start(shlex.split(line[:-1]), cwd)
        elif not line.startswith("useradd"):
            await asyncio.to_thread(
                run, "bash", "-o", "pipefail", "-c", line, cwd=cwd, **self.options
            )

    async def _start(self, words, cwd):
        process = await asyncio.create_subprocess_exec(*words, cwd=cwd, **self.options)
        self.background.append(process)

    async def _systemctl(self, verb):
        unit = (self.folder / "etc/systemd/system/voltwarden.service").read_text()
        key = {"enable": "ExecStart", "reload": "ExecReload", "disable": "ExecStopPost"}[verb]
        if verb == "disable":  # the hard way, so that the unit's own release has to work
            self.background[-1].send_signal(signal.SIGKILL)
            await self.background[-1].wait()
        for line in re.findall(rf"^{key}=-?(.*)", unit, re.M):
            if verb == "enable":
                await self._start(shlex.split(line), "/")
            else:
                await self.run(line.replace("$MAINPID", str(self.background[-1].pid)), "/")


async def test_the_pilot_guide(tmp_path, start_bench):
    bench, page = await start_bench(control={"period_s": 0.2}), f"127.0.0.1:{free_port()}"
    desk, gateway, shell = tmp_path, tmp_path / "gateway", Shell(tmp_path)
    for folder in (gateway, tmp_path / "etc/systemd/system"):
        folder.mkdir(parents=True)
    (desk / "voltwarden").symlink_to(ROOT)
    guide = re.sub(
        r"(?<![\w/])/(opt|etc|var)/", rf"{tmp_path}/\1/", (ROOT / "docs/pilot/guide.md").read_text()
    )
    for theirs, ours in {
        "tcp://192.0.2.7:502": bench.url(),
        "broker.example:8883": f"127.0.0.1:{free_port()}",
        "127.0.0.1:8080": page,
        "gateway:h1.db": "gateway/h1.db",
        " gateway:\n": " gateway/\n",
        "scp ": "cp ",
        "sudo ": "",
        " -g voltwarden": "",
    }.items():
        guide = guide.replace(theirs, ours)
    lines = [
        line for block in re.findall(r"```sh\n(.*?)```", guide, re.S) for line in block.splitlines()
    ]

    assert not re.search(r"(?<![\w/])/(opt|etc|var)/", guide.replace(str(tmp_path), "here"))

    async def serving():
        with suppress(ConnectionError):
            return json.loads((await get(f"http://{page}/api/status"))[1])

    checked = []
    try:
        for line in lines:
            at_the_desk = line.startswith(("hil-rig", "edge-controller", "mosquitto", "pip", "cp"))
            await shell.run(line, desk if at_the_desk else gateway)
            if "enable --now" in line:
                status = await eventually(serving, lambda status: status and status["law"])
                assert (status["mode"], status["alarms"]) == ("shadow", [])
            if any(words in line for words in ("reload voltwarden", " resume ")):
                await bench.held(25)
                checked.append("held")
            if any(words in line for words in ("enable --now", " stop ", "disable --now")):
                assert bench.commanded() == (False, False)
                await until(lambda: bench.v_pu() > 1.055)
                checked.append("free")
    finally:
        for process in shell.background:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    assert checked == ["free", "held", "free", "held", "free"]
    assert "<th>h1</th>" in (desk / "pilot.html").read_text()
    assert not (tmp_path / "opt/voltwarden").exists()
