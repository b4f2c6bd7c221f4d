"""Under a service manager: the unit, readiness, the watchdog, reloads and the log."""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
from contextlib import suppress

import numpy as np
import pytest

from tests.support.files import NEEDS_A_CAP_PU
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, program, until


@pytest.mark.parametrize("name", ["site.toml", "50% of $HOME.toml"])
async def test_systemd_accepts_the_unit_and_finds_it_hardened(start_bench, tmp_path, name):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    serial = {"url": "rtu:///dev/ttyAMA0"}
    path = (await start_bench()).site(control={"period_s": 10}, inverter=serial)
    done = await command("edge-controller", "service", path.rename(tmp_path / name))
    (unit := tmp_path / "voltwarden.service").write_text(done.stdout)

    def analyse(*arguments):
        found = subprocess.run(["systemd-analyze", *arguments, unit], capture_output=True)
        return found.returncode, found.stderr

    assert analyse("verify") == (0, b"")
    assert analyse("security", "--offline=true", "--threshold=20") == (0, b"")  # 2.0 of 10
    assert f"ExecStopPost=-{program('edge-controller')} release" in done.stdout
    assert {"WatchdogSec=100", "DeviceAllow=/dev/ttyAMA0 rw"} <= set(done.stdout.splitlines())
    assert f"must be able to write to {tmp_path}" in done.stderr


async def test_the_watchdog_is_fed_only_while_every_site_cycles(start_bench, tmp_path):
    bench = await start_bench(houses=2)
    paths = bench.site(), bench.site(houses=(1,), control={"period_s": 2})
    heard = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{tmp_path.name}-{os.getpid()}")
        manager.setblocking(False)

        def listen():
            with suppress(BlockingIOError):
                heard.append(manager.recv(100).decode())
            return heard

        environment = os.environ | {"NOTIFY_SOCKET": f"@{tmp_path.name}-{os.getpid()}"}
        async with gateway(*paths, env=environment) as daemon:
            await until(lambda: len(listen()) >= 3)
            assert await daemon.stop() == 0
            await until(lambda: "STOPPING=1" in listen())

    assert heard[:3] == ["READY=1\nWATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"]
    slow_cycles = int(await daemon.logged(r"site-1: Stopped after (\d+)"))
    assert len(heard) - 1 <= slow_cycles


@pytest.mark.parametrize("law", ["local", "neighbour"])
async def test_a_reload_makes_no_bump_and_a_bad_file_changes_nothing(start_bench, mosquitto, law):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, houses=2)
    peers = {"url": mosquitto.url, "group": "lane"}

    def site(k, control=None, **more):
        tables = {"site": {"name": f"h{k}"}, "peers": peers, "status": STATUS}
        return bench.site((k,), control={"law": law} | (control or {}), **tables, **more)

    async with gateway(site(0)), gateway(site(1)) as daemon:
        await bench.held(30)
        first = len(bench.states)
        site(1).write_text("[control]\nperiod_s = 0\n")
        await daemon.reload()
        assert "old settings stay" in daemon.log
        assert "control.period_s" in daemon.log
        site(1, {"period_s": 0.2, "revert_s": 20}, inverter={"response_s": 0.4, "name": "new"})
        await daemon.reload()
        await bench.steps(30)

        status = await daemon.status()
        assert (status["period_s"], status["law"], [*status["inverters"]]) == (0.2, law, ["new"])
        assert bench.plant.inverters.cap.remaining_s[1] <= 20
        during = bench.states[first:]
        assert min(state.available_kw[1] - state.p_kw[1] for state in during) > 0.5
        assert np.abs(np.diff([state.q_kvar[1] for state in during])).max() < 0.05 * 8
        assert max(state.v_pu.max() for state in during) <= 1.052


async def test_a_reload_can_change_the_mode_and_the_inverters(start_bench):
    bench = await start_bench(houses=2, vendor="kostal")  # no timer would release it
    path = bench.site(control={"mode": "shadow"})
    async with gateway(path) as daemon:
        bench.site()
        await daemon.reload()
        await until(lambda: bench.commanded(0)[0])

        bench.site(houses=(1,)).replace(path)
        await daemon.reload()
        await until(lambda: bench.commanded(1)[0])
        assert not bench.commanded(0)[0]
        assert (
            await command(
                "edge-controller", "release", bench.site().rename(path.with_name("x.toml"))
            )
        ).returncode == 0

        bench.site(houses=(1,), control={"mode": "shadow"}).replace(path)
        await daemon.reload()
        await until(lambda: not bench.commanded(1)[0])
        await bench.steps(5)
        writes = bench.inverters[1].writes.total()
        await bench.steps(15)
        assert bench.inverters[1].writes.total() == writes


async def test_a_reload_cannot_take_another_daemons_inverter(start_bench):
    bench = await start_bench(houses=2)
    async with gateway(bench.site()) as daemon, gateway(bench.site(houses=(1,))):
        bench.site(houses=(0, 1))

        await daemon.reload()

        assert "already in use" in daemon.log
        assert daemon.process.returncode is None


async def test_journald_gets_priorities_and_few_lines(start_bench, tmp_path):
    bench = await start_bench()
    with (tmp_path / "journal").open("w") as journal:
        stream = os.fstat(journal.fileno())
        process = await asyncio.create_subprocess_exec(
            *(program("edge-controller"), "run", bench.site(), "--cycles=50"),
            stderr=journal,
            env=os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"},
        )
        await until(lambda: bench.inverters[0].reads)
        process.send_signal(signal.SIGHUP)
        assert await process.wait() == 0

    lines = (tmp_path / "journal").read_text().splitlines()
    assert lines[0].startswith("<6>site-0: Mode is control")
    assert len(lines) < 12
