"""`scan` on real devices' dumps, and what it saves."""

import json
import re

import pytest

from edge_controller.base.address import parse_modbus_url
from edge_controller.cli import scan, scan_report
from edge_controller.cli.starter import starter_site
from edge_controller.control.plausibility import problem_with
from edge_controller.daemon.service import run_sites
from edge_controller.site.loading import load_sites
from sim_plant.modbus.servers import serve_tcp
from sunspec_maps import dump as dumps
from tests.support.bench import ANY_PORT
from tests.support.devices import (
    Recorded,
    common,
    driver_for,
    from_dump,
    inverter,
    meter,
    registers_of,
    served,
)
from tests.support.files import DUMPS, dump, write_toml
from tests.support.processes import command, free_port, started


async def scanned(device, unit, whole_map=False):
    async with served(device, unit) as url:
        [found] = await scan.scan(parse_modbus_url(url), [unit], None, whole_map)
    return found


@pytest.mark.parametrize("name", DUMPS)
async def test_it_gives_the_expected_values_and_its_own_dump_does_too(name):
    document = dump(name)
    device, unit = from_dump(document), document["unit_id"]

    first = await scanned(device, unit, whole_map=True)
    saved = dumps.to_document(first.dump, name)
    second = await scanned(from_dump(saved), unit)

    assert first.dump.holding.keys() == device.registers.keys()
    for found in (first, second):
        [report] = map(scan_report.as_json, found.devices)
        assert report["kind"] == ("meter" if name.endswith("meter") else "inverter")
        for key, value in document["expected"].items():
            assert report[key] == pytest.approx(value), key
    assert not device.writes


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("sma-sunnyboy-3.6", ["(VArWMaxPct), with no revert timer", "Profile    sma"]),
        ("fronius-symo-3.0-float", ["(VArMaxPct), with a revert timer", "fronius"]),
        ("kaco-blueplanet-8.6", ["(VArWMaxPct), with a revert timer", "kaco"]),
        ("fimer-pvs", ["(VArWMaxPct), with a revert timer", "fimer"]),
        ("outback-oghi8048a", ["704 (VarSetPct), with no revert timer", "fixed power factor"]),
        ("solaredge-se33.3k", ["neither model 123 nor 704", "only be monitored"]),
    ],
)
async def test_it_says_what_a_device_can_be_told(name, phrases):
    document = dump(name)
    found = await scanned(from_dump(document), document["unit_id"])

    text = scan_report.as_text(found.devices[0])

    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.parametrize("name", [name for name in DUMPS if not name.endswith("meter")])
async def test_the_starter_site_file_loads_and_reads_a_sane_voltage(tmp_path, name):
    document = dump(name)
    async with served(from_dump(document), document["unit_id"]) as url:
        place = parse_modbus_url(url)
        path = tmp_path / "site.toml"
        path.write_text(
            starter_site(place, await scan.scan(place, [document["unit_id"]], None, False))
        )
        [site] = load_sites([path])
        keys = site.inverter[0].model_dump(exclude_unset=True, exclude={"url", "name"})
        async with driver_for(url, **keys) as driver:
            reading = await driver.read()

    assert site.control.mode == "shadow"
    if name.endswith("night"):
        assert problem_with(reading) == "it is asleep"
    else:
        assert reading.voltages_pu == pytest.approx([1] * len(reading.voltages_pu), abs=0.08)


@pytest.mark.parametrize("name", [name for name in DUMPS if not name.endswith("meter")])
async def test_control_mode_writes_nothing_outside_a_real_devices_controls(tmp_path, name):
    document = dump(name)
    device, unit = from_dump(document), document["unit_id"]
    volts = max(document["expected"]["voltage_v"], default=240)
    async with served(device, unit) as url:
        table = {"name": "x", "url": url, "unit": unit, "nominal_v": volts / 1.07}
        site = {"control": {"mode": "control", "period_s": 0.1}, "inverter": [table]}
        await run_sites(load_sites([write_toml(tmp_path / "site.toml", site)]), cycles=25)

    blocks = (await scanned(from_dump(document), unit)).devices[0].device.blocks
    allowed = {
        block.address_of(point)
        for block in blocks.values()
        for point in block.model.points
        if block.model.id in (123, 704) and re.match("WMaxLim|VAr|VarSet", point)
    }
    assert {address for address, _ in device.writes} <= allowed
    assert bool(device.writes) == bool(re.match(r"sma.*6$|fimer|kaco|fronius", name))


async def test_a_saved_dump_has_no_serial_number_and_replays(tmp_path):
    serial = "A1B2C3D4"
    again = [int.from_bytes(serial[k : k + 2].encode()) for k in range(0, 8, 2)]
    chain = [common(), [11, 2, 0xABCD, 0xEF01], inverter(), [64001, 4, *again], common(), meter()]
    path = tmp_path / "dump.json"
    async with served(Recorded(registers_of(*chain)), unit=7) as url:
        first = await command("edge-controller", "scan", url, "--unit", 7, "--json", "--dump", path)
        assert (await command("edge-controller", "scan", url, "--dump", path)).returncode == 2

    [words] = json.loads(path.read_text())["registers"].values()
    assert serial.encode() not in b"".join(word.to_bytes(2) for word in words)
    assert 0xABCD not in words
    async with started("sim-plant", "replay", path, "--port", 0) as replay:
        url = re.search(r"tcp://[\d.:]+", (await replay.stdout.readline()).decode())[0]
        second = await command("edge-controller", "scan", url, "--unit", 7, "--json")
    assert json.loads(second.stdout) == json.loads(first.stdout)
    assert [d["kind"] for d in json.loads(first.stdout)["devices"]] == ["inverter", "meter"]


async def test_several_units_behind_one_address_go_into_one_site_file(tmp_path):
    units = {unit: Recorded(registers_of(common(), inverter())) for unit in (1, 2)}
    async with serve_tcp(units, ANY_PORT) as at:
        done = await command(
            "edge-controller", "scan", f"tcp://{at}", "--unit=1", "--unit=2", "--site"
        )

    (tmp_path / "site.toml").write_text(done.stdout)
    assert [table.unit for table in load_sites([tmp_path / "site.toml"])[0].inverter] == [1, 2]


@pytest.mark.parametrize("flags", [[], ["--site"]])
async def test_a_devices_text_stays_text(flags):
    device = Recorded(registers_of(common('\x1b[2J"\nmode = "control"'), inverter()))
    async with served(device) as url:
        done = await command("edge-controller", "scan", url, *flags)

    assert "\x1b" not in done.stdout
    assert '\nmode = "control"' not in done.stdout
    assert "[2J" in done.stdout


async def test_an_absent_device_fails_and_a_bad_url_is_bad_input():
    absent = await command("edge-controller", "scan", f"tcp://127.0.0.1:{free_port()}", "--json")
    wrong = await command("edge-controller", "scan", "127.0.0.1:502")

    assert (absent.returncode, absent.stdout) == (1, "")
    assert "Check the URL" in absent.stderr
    assert wrong.returncode == 2
    assert "tcp://" in wrong.stderr
