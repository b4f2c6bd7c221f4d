"""A Debian of the tests' own, booted in a container with its real dpkg and systemd.

It shares this machine's loopback, where the farm and the broker are, and none of its files.
"""

import asyncio
import fcntl
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.support.files import ROOT
from tests.support.processes import eventually, get, until

RELEASE = os.environ.get("VOLTWARDEN_TEST_DEBIAN", "bookworm")
NO_SYSTEMD = "No systemd starts on this machine"  # the one skip that CI allows
ARCH = {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), "armhf")
_ENV = {"PATH": "/usr/sbin:/usr/bin", "LANG": "C.UTF-8", "DEBIAN_FRONTEND": "noninteractive"}


def run(*words, **options):
    done = subprocess.run([*map(str, words)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def made_once(tmp_path_factory, name, make):
    """A folder that all of this run's workers share."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.with_suffix(".done").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            folder.with_suffix(".done").touch()
    return folder


def build(out, *arguments):
    if not shutil.which("dpkg-deb"):
        pytest.skip("dpkg-deb is not installed")
    run(sys.executable, ROOT / "packaging/build_deb.py", "--out", out, *arguments)


def package(tmp_path_factory):
    """Of this checkout, for this machine."""
    return next(made_once(tmp_path_factory, "deb", lambda out: build(out, ARCH)).glob("*.deb"))


def repacked(folder, name, version):
    """As NAME-new.deb, with that version."""
    run("dpkg-deb", "--raw-extract", folder / name, tree := folder / "tree")
    for path in (tree / "DEBIAN/control", *tree.glob("usr/lib/*/voltwarden-*/METADATA")):
        path.write_text(re.sub("(?m)^Version: .*", f"Version: {version}", path.read_text()))
    run("dpkg-deb", "-Znone", "--build", tree, folder / name.replace(".deb", "-new.deb"))


async def status_at(port, holds):
    async def ask():
        with suppress(ConnectionError):
            return json.loads((await get(f"http://127.0.0.1:{port}/api/status"))[1])

    return await eventually(ask, lambda status: status and holds(status), seconds=60)


def _bootstrap(folder):
    # Signatures are checked. A caching mirror may be older than its own lists allow.
    stale = [f'--aptopt=Acquire::Check-{what} "false"' for what in ("Valid-Until", "Date")]
    wanted = "--include=python3,passwd,procps,systemd,systemd-sysv,curl"
    run("mmdebstrap", "--quiet", "--variant=apt", wanted, *stale, RELEASE, folder / "root")


class Debian:
    def __init__(self, root, init):
        self.root, self._init = root, init

    async def attempt(self, line):
        """As root, in /root. Returns the exit status, and all that it printed."""
        process = await asyncio.create_subprocess_exec(
            *("nsenter", f"--target={self._init.pid}", "--all", "--root", "--wd"),
            *("bash", "-o", "pipefail", "-c", f"cd /root && {line}"),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_ENV,
        )
        said = (await process.communicate())[0].decode()
        assert "Traceback" not in said, said
        return process.returncode, said

    async def run(self, line):
        status, said = await self.attempt(line)
        assert not status, f"{line}\n{said}\n{(await self.attempt('journalctl -n 40'))[1]}"
        return said

    async def service(self, key):
        return (await self.run(f"systemctl show --value -p {key} voltwarden")).strip()

    def take(self, path, name=None):
        shutil.copy(path, self.root / "root" / (name or path.name))


@asynccontextmanager
async def booted(tmp_path_factory, folder):
    """With this checkout's package at hand, as voltwarden.deb."""
    if os.geteuid():
        pytest.skip("only root can boot a container")
    for program in ("mmdebstrap", "systemd-nspawn", "nsenter"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    base, deb = await asyncio.gather(
        asyncio.to_thread(made_once, tmp_path_factory, "debian", _bootstrap),
        asyncio.to_thread(package, tmp_path_factory),
    )
    root, log = folder / f"debian-{os.getpid()}", folder / "boot.log"
    await asyncio.to_thread(run, "cp", "-a", base / "root", root)
    shutil.copy(deb, root / "root/voltwarden.deb")
    words = ["systemd-nspawn", "-D", root, "--boot", "--register=no", "--link-journal=no"]
    words += ["--console=passive", "--settings=no"]
    groups = [] if Path("/run/systemd/system").exists() else _own_groups(root.name)
    if groups:
        join = "".join(f"echo $$ >{group}/cgroup.procs; " for group in groups)
        words = ["sh", "-ec", f'{join}exec "$@" --keep-unit', "sh", *words]
    with log.open("w") as file:
        nspawn = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=file, stderr=file)

    def init():
        if nspawn.poll() is not None:  # nothing of ours is in the container yet
            pytest.skip(f"{NO_SYSTEMD}: {log.read_text()}")
        with suppress(psutil.NoSuchProcess):
            children = psutil.Process(nspawn.pid).children()
            return next((child for child in children if child.name() == "systemd"), None)

    try:
        await until(init, seconds=60)
        debian = Debian(root, init())
        await eventually(
            lambda: debian.attempt("systemctl is-system-running"),
            lambda answer: answer[1].strip() in ("running", "degraded"),
            seconds=120,
        )
        yield debian
    finally:
        nspawn.send_signal(signal.SIGTERM)  # it halts in order
        with suppress(subprocess.TimeoutExpired):
            await asyncio.to_thread(nspawn.wait, 30)
        nspawn.send_signal(signal.SIGTERM)  # at once
        nspawn.wait()
        for group in groups:
            for inner, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    Path(inner).rmdir()
        shutil.rmtree(root)


def _own_groups(name):
    """A systemd here would give each container a control group. Two must not share one."""
    places = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().split())
    mounts = {"name=systemd": "systemd", "": "unified" if len(places) > 1 else ""}
    groups = [
        Path("/sys/fs/cgroup", mount, places[key].lstrip("/"), name)
        for key, mount in mounts.items()
        if key in places and Path("/sys/fs/cgroup", mount).exists()
    ]
    try:
        for group in groups:
            group.mkdir(exist_ok=True)
    except OSError as error:
        pytest.skip(f"{NO_SYSTEMD}: {error}")
    return groups
