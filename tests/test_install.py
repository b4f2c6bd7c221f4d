"""From a wheel and from git, outside the checkout, and the pilot guide command by command."""

import asyncio
import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import asynccontextmanager, suppress

import pytest

from tests.support.browser import dom_of
from tests.support.debian import booted, repacked, run, status_at
from tests.support.files import ROOT
from tests.support.processes import PIPE, eventually, free_port, get, line_with, until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
UV = ROOT / ".tools/bin/uv"
PIP = ROOT / ".tools/bin/pip"
GUIDE = ROOT / "docs/pilot/guide.md"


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


@pytest.mark.full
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


class Desk:
    """One shell for all of the operator's commands, so that the broker is its first job."""

    def __init__(self, process):
        self._process = process

    async def run(self, line):
        self._process.stdin.write(f'{line}\necho "status $?."\n'.encode())
        said = ""
        while not (ended := re.search(r"^status (\d+)\.$", said, re.M)):
            said += (more := (await self._process.stdout.readline()).decode())
            assert more, said
        # In shadow the voltage is too high, and fleet says so with its status.
        assert int(ended[1]) == (" fleet " in line), f"{line}\n{said}"
        return said


@asynccontextmanager
async def desk_in(folder):
    path = ":".join([str(ROOT / ".venv/bin"), os.environ["PATH"], "/usr/sbin"])
    process = await asyncio.create_subprocess_exec(
        "bash",
        stdin=PIPE,
        stdout=PIPE,
        stderr=subprocess.STDOUT,
        cwd=folder,
        env=os.environ | {"PATH": path},
        start_new_session=True,
    )
    try:
        yield Desk(process)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


def steps_of(guide):
    """Each line of a block, with its kind and whether it is the gateway's."""
    for section in guide.split("\n## ")[1:]:
        for kind, block in re.findall(r"```(\w+)\n(.*?)```", section, re.S):
            for line in block.splitlines():
                yield kind, "On the gateway" in section.splitlines()[0], line


def test_a_gateway_takes_three_commands():
    assert len([*steps_of("\n## " + GUIDE.read_text().split("\n## ")[2])]) == 3


async def test_the_pilot_guide(tmp_path_factory, tmp_path, start_bench):
    async with booted(tmp_path_factory, tmp_path) as gateway, desk_in(tmp_path) as desk:
        bench = await start_bench(houses=2, source_pu=1.033, control={"period_s": 0.2})
        port = free_port()
        await asyncio.to_thread(repacked, gateway.root / "root", "voltwarden.deb", "99")
        site_file, guide = gateway.root / "etc/voltwarden/site.toml", GUIDE.read_text()
        for theirs, ours in {
            "tcp://192.0.2.7:502": bench.url(0),
            "tcp://192.0.2.8:502": bench.url(1),
            "broker.example:8883": f"127.0.0.1:{free_port()}",
            # Built already, for this machine alone.
            "make -C voltwarden deb": f"mv {gateway.root}/root/voltwarden.deb here.deb",
            "voltwarden/dist/voltwarden_*_arm64.deb": "here.deb",
            "scp ": "cp ",
            " gateway:voltwarden": f" {gateway.root}/root/voltwarden",
            " gateway:\n": f" {gateway.root}/root/\n",
            "sudo ": "",
            "install h1.tar.gz": f"install h1.tar.gz --listen 127.0.0.1:{port}",
            "--watch 300": "--watch 3",
        }.items():
            assert theirs in guide
            guide = guide.replace(theirs, ours)

        async def held():
            await status_at(port, lambda status: status["mode"] == "control" and status["healthy"])
            await until(
                lambda: bench.commanded()[0] and bench.plant.state.v_pu[0] < 1.05, seconds=60
            )
            checked.append("held")

        async def free():
            await until(lambda: bench.commanded() == (False, False))
            await until(lambda: bench.plant.state.v_pu[0] > 1.052)
            checked.append("free")

        checked, said = [], {}
        for kind, on_the_gateway, line in steps_of(guide):
            if kind == "csv":
                with (tmp_path / "sites.csv").open("a") as file:
                    file.write(f"{line}\n")
                continue
            said[line] = await (
                gateway.run(f"echo y | {line}") if on_the_gateway else desk.run(line)
            )
            if line.endswith("commission"):
                await status_at(
                    port, lambda status: status["mode"] == "shadow" and status["healthy"]
                )
                [measured] = tomllib.loads(site_file.read_text())["inverter"]
                assert (measured["command_sign"], measured["timer"]) == (1, True)
            if re.search("commission|--dry-run| stop |--undo|purge", line):
                await free()
            elif re.search(r"mode=control| resume |-new.deb|downgrades", line) or (
                "install h1" in line and checked
            ):
                await held()
            if "apt install" in line and checked:
                await status_at(port, lambda s, new="-new" in line: (s["version"] == "99") == new)

        assert " ".join(checked) == "free free held free held free held held held held free"
        [fleet] = [text for line, text in said.items() if " fleet " in line]
        assert re.search(r"h1 +shadow .* out of limits", fleet)
        [again] = [text for line, text in said.items() if "install h1" in line]
        assert re.search(r'Kept inverter "h1".response_s.*Reloaded', again, re.S)
        [report] = [text for line, text in said.items() if " evaluate " in line]
        assert re.search(r"^h1 +[\d.]+ %", report, re.M)  # fetched under its new login
        assert "h1" in (tmp_path / "pilot.html").read_text()
        assert (gateway.root / "var/lib/voltwarden/history.db").exists()
        assert not site_file.parent.exists()
