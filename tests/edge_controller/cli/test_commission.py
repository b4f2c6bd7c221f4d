"""`commission` where it cannot go on. test_install.py takes it to the end, under systemd."""

import getpass
import tomllib

import pytest

from tests.support.bundles import site_document
from tests.support.files import set_sun, write_toml
from tests.support.processes import command, free_port, line_with, started

pytestmark = pytest.mark.slow
IN_A_FOLDER = """
import sys, pathlib
from edge_controller.cli.host import Host
from edge_controller.cli.main import main
main(["commission", *sys.argv[3:]], obj=Host(pathlib.Path(sys.argv[1]), sys.argv[2]))
"""
READY = "The site file is ready, but systemd is not running"


class Gateway:
    def __init__(self, folder, url, **options):
        self.file = folder / "etc/voltwarden/site.toml"
        self.file.parent.mkdir(parents=True)
        self.before = write_toml(self.file, site_document(url, **options)).read_text()
        self.words = ("python", "-c", IN_A_FOLDER, folder, getpass.getuser())

    async def refuses(self, why, *options, typed=""):
        done = await command(*self.words, *options, typed=typed)
        assert (bool(done.returncode), why in done.stderr) == (True, True), done.stderr
        assert self.file.read_text() == self.before

    def inverter(self):
        return tomllib.loads(self.file.read_text())["inverter"][0]


async def test_it_changes_nothing_until_it_has_the_right_device_and_a_yes(tmp_path, start_bench):
    bench = await start_bench()
    gateway = Gateway(tmp_path, f"tcp://127.0.0.1:{free_port()}", control={"mode": "control"})

    await gateway.refuses("Check the address", "--yes")
    await gateway.refuses("must start with tcp://", "--url=127.0.0.1")
    await gateway.refuses("times its nominal_v", "--yes", "--url", bench.url(), "--nominal-v=120")
    await gateway.refuses("give --yes", "--url", bench.url(), typed="n\n")
    (gateway.file.parent / "stop-site.json").write_text('{"version":1,"entries":{"site":1}}')
    await gateway.refuses("The operator has stopped", "--yes", "--url", bench.url())
    done = await command(*gateway.words, "--no-probe", typed=f"{bench.url()}\n\n")

    assert READY in done.stderr
    assert gateway.inverter()["url"] == bench.url()
    assert 'mode = "shadow"' in gateway.file.read_text()
    assert not bench.inverters[0].writes


async def test_at_night_it_says_so_or_waits_for_the_sun(tmp_path, start_bench):
    bench = await start_bench(source_pu=1.0, quirks={"command_sign": -1})
    set_sun(bench.plant, 0)
    gateway = Gateway(tmp_path, bench.url())

    await gateway.refuses("--wait 24", "--yes")
    async with started(*gateway.words, "--yes", "--wait=0.05") as process:
        await line_with(process.stdout, "Waiting for sun")
        assert not bench.inverters[0].writes
        set_sun(bench.plant, 1)
        _, said = await process.communicate()

    assert READY in said.decode()
    assert (gateway.inverter()["command_sign"], bench.commanded()) == (-1, (False, False))


async def test_an_inverter_that_fails_the_probe_is_not_started(tmp_path, start_bench):
    bench = await start_bench(source_pu=1.0)
    gateway = Gateway(tmp_path, bench.url())

    async with started(*gateway.words, "--yes") as process:
        await line_with(process.stdout, "stepping vars")
        await bench.unplug()
        out, said = await process.communicate()

    assert (process.returncode, b"The probe failed" in said) == (1, True)
    assert b"The service was not started" in out
    assert gateway.file.read_text() == gateway.before
