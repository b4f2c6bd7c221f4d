"""The Debian package, under a real dpkg and systemd, judged by what the inverter sees."""

import asyncio
import re
import sqlite3
import struct
import subprocess
import tomllib
import warnings
from contextlib import closing

import pytest

from tests.support import debian
from tests.support.bundles import site_document, write_bundle
from tests.support.debian import ARCH, booted, build, made_once, run, status_at
from tests.support.files import NEEDS_A_CAP_PU, ROOT, write_toml
from tests.support.processes import eventually, free_port, until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
RELEASED = "6de7dec"
SITE, STATE = "etc/voltwarden/site.toml", "var/lib/voltwarden"
FREE = (False, False)
# So that no timer of the inverter's can pass for a release.
CONTROL = {"mode": "control", "revert_s": 3600, "max_curtail_pu": 0.9}


def old_package(tmp_path_factory):
    """The released daemon, if the checkout has its commit."""

    def make(out):
        source = out / "source"
        source.mkdir()
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASED], capture_output=True)
        if archive.returncode:
            warnings.warn(f"No commit {RELEASED}: the old package has today's code.", stacklevel=1)
            source = ROOT
        else:
            subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        build(out, ARCH, "--source", source, "--version", "0.1.0")

    return next(made_once(tmp_path_factory, "old-deb", make).glob("*.deb"))


@pytest.fixture
async def gateway(tmp_path_factory, tmp_path):
    async with booted(tmp_path_factory, tmp_path) as machine:
        yield machine


def by_hand(gateway, bench, port):
    """A site file as the released guide leaves it."""
    document = site_document(
        bench.url(),
        control=CONTROL | {"state_dir": f"/{STATE}"},
        status={"listen": f"127.0.0.1:{port}"},
        history={"path": f"/{STATE}/history.db"},
    )
    (gateway.root / SITE).parent.mkdir(exist_ok=True)
    return write_toml(gateway.root / SITE, document)


def cycles(gateway):
    path = gateway.root / STATE / "history.db"
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as database:
        return database.execute("SELECT * FROM cycles ORDER BY id").fetchall()


def notes(gateway):
    return sorted(path.name.split("-")[0] for path in (gateway.root / STATE).glob("*.json"))


async def steering(bench):
    await until(lambda: bench.commanded() != FREE, seconds=60)
    await bench.held()


@pytest.mark.parametrize(("arch", "elf_machine"), [("amd64", 62), ("arm64", 183), ("armhf", 40)])
@pytest.mark.full
def test_each_has_its_own_machine_s_code_and_every_locked_library_s_licence(
    tmp_path_factory, tmp_path, arch, elf_machine
):
    if arch != ARCH:
        build(tmp_path, arch)
    package = next(tmp_path.glob("*.deb"), None) or debian.package(tmp_path_factory)
    run("dpkg-deb", "--extract", package, tree := tmp_path / "tree")

    compiled = sorted(tree.rglob("*.so"))
    assert [re.search(r"cpython-(\d+)", path.name)[1] for path in compiled] == ["311", "312", "313"]
    assert {struct.unpack_from("<H", path.read_bytes(), 18)[0] for path in compiled} == {
        elf_machine
    }
    assert "python3 (>= 3.11), python3 (<< 3.14)" in run("dpkg-deb", "-f", package, "Depends")
    locked = tomllib.loads((ROOT / "uv.lock").read_text())["package"]
    copyright_file = (tree / "usr/share/doc/voltwarden/copyright").read_text()
    named = re.findall(r"^={79}\n(\S+) (\S+)\n\n.", copyright_file, re.M | re.S)
    assert len(named) == len(list(tree.glob("usr/lib/voltwarden/*.dist-info"))) - 1 > 10
    assert {(name.lower().replace("_", "-"), version) for name, version in named} < {
        (entry["name"], entry["version"]) for entry in locked
    }


async def test_an_upgrade_and_a_roll_back_keep_the_history_and_the_notes(
    gateway, start_bench, tmp_path_factory
):
    gateway.take(await asyncio.to_thread(old_package, tmp_path_factory), "old.deb")
    bench, port = await start_bench(), free_port()
    await gateway.run("apt-get install -y ./old.deb")
    assert await gateway.service("ActiveState") == "inactive"
    site = by_hand(gateway, bench, port)
    await gateway.run("systemctl enable --now voltwarden")
    await steering(bench)

    await gateway.run("apt-get install -y ./voltwarden.deb")
    await status_at(port, lambda status: "+" in status["version"])
    await steering(bench)
    assert (first := cycles(gateway))

    # The old daemon's stop note must be obeyed by the new one, and outlast both ways.
    await gateway.run("systemctl stop voltwarden")
    stop = gateway.root / STATE / "stop-site.json"
    stop.write_text('{"version":1,"entries":{"site":1}}')
    await gateway.run("systemctl start voltwarden")
    assert len(second := cycles(gateway)) > len(first)

    # A version that refuses the file says so, with the inverter free, and goes on once mended.
    good = site.read_text()
    site.write_text(f"{good}\n[from_a_later_version]\n")
    status, said = await gateway.attempt("apt-get install -y --allow-downgrades ./old.deb")
    assert (bool(status), "The service is STOPPED" in said, bench.commanded()) == (True, True, FREE)
    site.write_text(good)
    await gateway.run("dpkg --configure voltwarden")
    await status_at(port, lambda status: status["version"] == "0.1.0" and status["law"])
    await bench.steps(20)
    assert (bench.commanded(), stop.exists()) == (FREE, True)
    stop.unlink()
    await gateway.run("systemctl restart voltwarden")
    await steering(bench)

    await gateway.run("apt-get remove -y voltwarden")
    assert bench.commanded() == FREE
    assert await gateway.service("LoadState") == "not-found"
    assert not (gateway.root / "usr/lib/voltwarden").exists()
    assert site.read_text() == good
    assert f"/{STATE} is kept" in await gateway.run("dpkg --purge voltwarden")
    assert not site.parent.exists()
    assert cycles(gateway)[: len(second)] == second
    assert second[: len(first)] == first
    assert len(cycles(gateway)) > len(second)


async def test_the_watchdog_bites_and_removal_waits_for_the_release(gateway, start_bench, tmp_path):
    bench, port = await start_bench(source_pu=NEEDS_A_CAP_PU), free_port()
    bundle = write_bundle(tmp_path / "h1.tar.gz", site_document(bench.url(), control=CONTROL))
    gateway.take(bundle)
    await gateway.run("apt-get install -y ./voltwarden.deb")
    await gateway.run(f"edge-controller install h1.tar.gz --listen 127.0.0.1:{port}")
    await gateway.run("systemd-run --unit go edge-controller commission --yes --wait 1 --no-probe")
    await eventually(lambda: gateway.run("journalctl -u go"), lambda log: "Deactivated" in log, 120)
    await status_at(port, lambda status: status["mode"] == "shadow")
    # The engineer's connection drops at the question, while the service is stopped.
    _, said = await gateway.attempt(
        "mkfifo in; edge-controller commission <>in >log 2>&1 & "
        "until grep -q y/N log || ! kill -0 $!; do sleep 0.1; done; kill -HUP $!; wait; cat log"
    )
    assert ("runs again" in said, await gateway.service("ActiveState")) == (True, "active"), said
    assert not bench.inverters[0].writes
    pid = await gateway.service("MainPID")

    assert "Reloaded" in await gateway.run("edge-controller install h1.tar.gz --mode control")
    await until(lambda: bench.commanded() == (True, True), seconds=60)
    assert await gateway.service("MainPID") == pid
    assert await gateway.run(f"stat -c %U /proc/{pid}") == "voltwarden\n"
    status, said = await gateway.attempt("edge-controller commission --yes")
    assert (status, "is in control" in said) == (1, True)

    await gateway.run(f"kill -STOP {pid}")
    await bench.steps(20)
    assert bench.commanded() == (True, True)
    await until(lambda: bench.commanded() == FREE, seconds=120)
    await until(lambda: bench.commanded() == (True, True), seconds=60)
    journal = await gateway.run("journalctl -u voltwarden")
    assert re.search("Watchdog timeout.*roof: released.*Started", journal, re.S), journal
    assert await gateway.service("NRestarts") == "1"

    await bench.unplug()
    status, said = await gateway.attempt("apt-get purge -y voltwarden")
    assert (bool(status), "Not removed" in said) == (True, True)
    assert await gateway.service("ActiveState") == "active"
    said = await gateway.run("VOLTWARDEN_REMOVE_ANYWAY=1 apt-get purge -y voltwarden")
    assert "release still needs them" in said
    assert ("held" in notes(gateway), bench.commanded()) == (True, (True, True))

    await bench.plug()
    await gateway.run("apt-get install -y ./voltwarden.deb")
    assert await gateway.service("UnitFileState") == "disabled"
    await gateway.run("apt-get purge -y voltwarden")
    assert ("held" in notes(gateway), bench.commanded()) == (False, FREE)
    assert not (gateway.root / SITE).parent.exists()


async def test_it_takes_over_from_a_gateway_that_was_installed_by_hand(
    gateway, start_bench, tmp_path_factory, tmp_path
):
    gateway.take(await asyncio.to_thread(old_package, tmp_path_factory), "old.deb")
    bench, port = await start_bench(), free_port()
    by_hand(gateway, bench, port)
    program, unit = "/opt/voltwarden/bin/edge-controller", "/etc/systemd/system/voltwarden.service"
    for line in (  # as the released guide, but for pip, which would need the network
        "useradd --system --no-create-home voltwarden",
        "python3 -m venv --without-pip /opt/voltwarden && dpkg-deb -x old.deb old",
        "cp -r old/usr/lib/voltwarden/* /opt/voltwarden/lib/python3*/site-packages",
        f"sed '/path/d; 1c#!/opt/voltwarden/bin/python' old/usr/bin/edge-controller >{program}",
        f"chmod +x {program} && {program} service /{SITE} >{unit}",
        f"echo '# edited' >>{unit} && systemctl enable --now voltwarden",
    ):
        await gateway.run(line)
    await steering(bench)
    pid = await gateway.service("MainPID")

    assert "is left alone" in await gateway.run("apt-get install -y ./voltwarden.deb")
    # Its bundle is in shadow, and has the planned address, which was never the real one.
    gateway.take(write_bundle(tmp_path / "h1.tar.gz", site_document()))
    assert "another installation" in (await gateway.attempt("edge-controller install h1.tar.gz"))[1]
    await gateway.run("apt-get purge -y voltwarden")
    assert (await gateway.service("MainPID"), (gateway.root / SITE).exists()) == (pid, True)

    await gateway.run(f"sed -i '/^# edited/d' {unit} && systemctl daemon-reload")
    assert "takes over" in await gateway.run("apt-get install -y ./voltwarden.deb")
    await gateway.run("rm -r /opt/voltwarden")
    await status_at(port, lambda status: "+" in status["version"])
    await steering(bench)
    assert await gateway.service("UnitFileState") == "enabled"
    assert cycles(gateway)

    assert "in control mode" in await gateway.run("edge-controller install h1.tar.gz")
    await steering(bench)

    other = site_document(bench.url(), site={"name": "h2"})
    gateway.take(write_bundle(tmp_path / "h2.tar.gz", other))
    await gateway.run("edge-controller install h2.tar.gz --replace")
    assert (bench.commanded(), await gateway.service("UnitFileState")) == (FREE, "disabled")
    [aside] = (gateway.root / STATE).iterdir()
    assert {"history.db", "site.toml"} <= {path.name for path in aside.iterdir()}
