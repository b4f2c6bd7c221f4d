"""What a dump and a trace leave out, how a trace is played, and files that are not right."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from edge_controller.base.errors import InputError
from edge_controller.cli import dump_files
from edge_controller.cli.site_commands import probe_command, scan_command
from sim_plant.devices.replay import TracedReplay, load_dump
from sim_plant.modbus.protocol import RefusalError
from sunspec_maps import trace as traces
from sunspec_maps.trace import Exchange, Trace
from tests.support.devices import Recorded, block, common, inverter, meter, registers_of, served
from tests.support.fast_clock import leap_when_idle
from tests.support.files import set_sun, write_toml
from tests.support.probing import dumped, probed, words_in

MARK = 0x1234
READ = {"at_s": 0, "took_s": 0, "function": 3, "address": 0, "count": 1}
TRACE = {
    "version": 1,
    "device": "Acme One",
    "unit_id": 1,
    "settings": {},
    "findings": {},
    "requests": [READ],
}


async def test_a_dump_has_no_counter_clock_name_or_unknown_model(tmp_path):
    chain = [
        common(Md="One A1B2C3D4", Opt="Elm Street"),
        inverter(WH_SF=0, WH=MARK),
        inverter(111, WH=MARK),
        block(122, ActWh=MARK, Tms=MARK, TmSrc="Elm"),
        block(701, TotWh_SF=0, TotWhInj=MARK, MnAlrmInfo="Elm"),
        block(802, NCyc=MARK, WarrDt=MARK),
        block(714, **{"DCWH_SF": 0, "Prt1.IDStr": "Elm", "Prt1.DCWhInj": MARK}),
        meter(TotWh_SF=0, TotWhImp=MARK),
        [305, 2, MARK, MARK],  # a location
        [64001, 1, MARK],
    ]
    async with served(Recorded(registers_of(*chain))) as url:
        path = await dumped(url, tmp_path)

    secrets = [MARK.to_bytes(2), b"\x45\x91\xa0", b"Elm", b"A1B2C3D4"]  # the second is a float's
    assert [secret for secret in secrets if secret in words_in(path)] == []
    assert json.loads(path.read_text())["device"] == "Acme One 00000000"
    assert (2400).to_bytes(2) in words_in(path)


async def test_a_trace_has_no_name_address_path_or_counter(start_bench, monkeypatch, tmp_path):
    leap_when_idle(monkeypatch)
    bench = await start_bench()
    await bench.steps(20)
    set_sun(bench.plant, 0.05)  # so that it soon fails, which is when a trace is wanted
    await bench.steps(2)

    found, trace = await probed(bench.site())
    path = await dumped(bench.url(), tmp_path, trace)

    text, measured = path.read_text(), bench.inverters[0].blocks[101]
    assert "wait for sun" in found["failure"]
    assert [word for word in ("roof", "127.0", "tcp", tmp_path.name, "SIM0") if word in text] == []
    assert trace.requests[0].at_s == 0
    _, device = load_dump(path)
    shown = [device.read(*r) for r in [(trace.requests[1].address, trace.requests[1].count)] * 4]
    at = measured.address_of("WH") - measured.address
    assert (measured.value("WH") > 0, shown[-1][at : at + 2]) == (True, [0, 0])


async def test_the_tape_waits_at_each_command_and_a_scan_rewinds_it(monkeypatch):
    leap_when_idle(monkeypatch)
    exchanges = [Exchange(at_s, 0, 3, 1, 1, [50], None) for at_s in (0, 1, 2)]
    exchanges += [Exchange(3, 0, 16, 2, 1, [7], 2), Exchange(3, 0, 6, 2, 1, [7], None)]
    exchanges += [Exchange(5, 0, 3, 1, 1, [50], None), Exchange(7, 0, 3, 1, 1, [60], None)]
    requests = list(traces.requests_of(exchanges, {(3, 1)}))
    device = TracedReplay({0: 9, 1: 40, 2: 0}, {}, Trace(**TRACE | {"requests": requests}))

    async def after(seconds):
        await asyncio.sleep(seconds)
        return device.read(1, 1)[0]

    assert [await after(0), await after(0), await after(0), await after(100)] == [40, 40, 50, 50]
    with pytest.raises(RefusalError):
        device.write(2, [8], 16)
    device.write(2, [8], 6)
    assert [await after(2.9), await after(0.2), device.read(2, 1)] == [50, 60, [8]]
    assert device.read(0, 3) == [9, 40, 0]


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"version": 2}, "trace.version"),
        ({"owner": "A. N. Other"}, "trace.owner"),
        ({"findings": {"name": "roof"}}, "trace.findings.name"),
        ({"requests": []}, "trace.requests"),
        ({"requests": [READ | {"at_s": float("nan")}]}, "requests.0.at_s"),
        ({"requests": [READ | {"at_s": 2}, READ]}, "order"),
        ({"requests": [READ | {"function": 6}]}, "written"),
        ({"requests": [READ | {"changed": {"5": [1]}}]}, "not read"),
        ({"registers": {}}, "is a dump"),
    ],
)
def test_a_bad_trace_is_refused_by_its_key(tmp_path, changes, phrase):
    (path := tmp_path / "trace.json").write_text(json.dumps(TRACE | changes))

    with pytest.raises(InputError, match=phrase):
        dump_files.load_trace(path)


@pytest.mark.parametrize(
    ("document", "phrase"),
    [
        (TRACE, "a trace with no registers"),
        ({"version": 3, "registers": {"0": [1]}}, "newer"),
        ({"registers": {}, "input_registers": {"0": [-1]}}, "input_registers"),
        ({"registers": {"0": [1]}, "trace": []}, "trace"),
    ],
)
def test_a_bad_dump_is_refused(tmp_path, document, phrase):
    (path := tmp_path / "dump.json").write_text(json.dumps(document))

    with pytest.raises(InputError, match=phrase):
        load_dump(path)


async def test_another_devices_trace_is_not_taken_in(tmp_path):
    async with served(Recorded(registers_of(common("Other"), inverter()))) as url:
        with pytest.raises(InputError, match="Scan the inverter that was probed"):
            await dumped(url, tmp_path, traces.from_document(TRACE))

    assert not (tmp_path / "dump.json").exists()


def test_files_are_checked_before_any_device_is_asked(tmp_path):
    url, taken = "tcp://127.0.0.1:1", tmp_path / "trace-2.json"
    tables = [{"name": f"{n}", "url": url, "unit": n, "nominal_v": 240} for n in (1, 2)]
    site = write_toml(tmp_path / "site.toml", {"inverter": tables})
    taken.write_text("{")

    for command, words, phrase in (
        (probe_command, [site, "--yes", "--trace", tmp_path / "trace.json"], "2.json exists"),
        (probe_command, [site, "--yes", "--trace", tmp_path / "no/trace.json"], "folder"),
        (scan_command, [url, "--trace", taken], "Give --dump too"),
        (scan_command, [url, "--trace", taken, "--dump", tmp_path / "new"], "not valid JSON"),
    ):
        error = CliRunner().invoke(command, list(map(str, words))).exception
        assert isinstance(error, InputError)
        assert phrase in str(error)
