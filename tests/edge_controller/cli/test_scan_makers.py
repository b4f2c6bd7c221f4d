"""`scan` on SolarEdge, Huawei, Sungrow, a user's map and hybrids."""

import asyncio

import pytest

from edge_controller.base.address import parse_modbus_url
from edge_controller.base.errors import RunError
from edge_controller.cli import commission, scan_report
from edge_controller.cli.starter import starter_site
from edge_controller.site.device_tables import load_map
from edge_controller.site.loading import load_sites
from tests.support.devices import Recorded, from_dump, served
from tests.support.fast_clock import leap_when_idle
from tests.support.files import dump
from tests.support.probing import dumped, replayed, scanned, words_in

ACME = """\
name = "acme"
manufacturer = "Acme"
word_order = "high-first"
recognise = { serial = "AC" }
wiring = [{ phases = { A = "volts" } }]
cap = { to = "limit" }

[registers]
serial = { address = 100, type = "text", length = 4 }
volts = { address = 104, type = "u16", scale = 0.1 }
energy = { address = 105, type = "u16" }
p_w = { address = 106, type = "i16" }
w_max = { address = 107, type = "u16" }
limit = { address = 108, type = "u16", kept = "volatile" }
"""


@pytest.fixture
def start(start_bench, monkeypatch):
    async def start(vendor, quirks=None, **options):
        leap_when_idle(monkeypatch)
        options |= {"source_pu": 1.0, "inverter": {"noise_pu": 0, "refresh_s": 0}}
        bench = await start_bench(vendor=vendor, quirks=quirks, **options)
        await asyncio.sleep(1)
        return bench

    return start


def said(found):
    [device] = found.devices
    return scan_report.as_text(device), scan_report.as_json(device)


def site_from(folder, url, found, own_map=None):
    (folder / "site.toml").write_text(starter_site(parse_modbus_url(url), [found], own_map))
    return load_sites([folder / "site.toml"])[0].inverter[0]


@pytest.mark.parametrize(
    ("vendor", "wiring", "how"),
    [
        ("solaredge", "single", {"kept": "volatile", "timer_s": 60, "only": "absorb"}),
        ("huawei", "four-wire", {"kept": "stored", "timer": False, "needs_probe": True}),
        ("sungrow", "three-wire", {"kept": "stored", "timer": False, "needs_probe": True}),
    ],
)
async def test_it_reads_each_maker_and_says_the_same_of_its_dump(
    start, tmp_path, vendor, wiring, how
):
    bench = await start(vendor, {"wiring": wiring})

    found = await scanned(bench.url())
    path = await dumped(bench.url(), tmp_path)
    async with replayed(path) as url:
        again = await scanned(url)

    text, report = said(found)
    assert (report["map"], report["w_max"], report["missing_set_up"]) == (vendor, 8000, [])
    assert report["p_w"] == pytest.approx(1000 * bench.plant.state.p_kw[0], abs=2)
    volts = report["voltage_v"] or [v / 3**0.5 for v in report["voltage_ll_v"]]
    assert volts[0] == pytest.approx(240 * bench.v_pu(), abs=0.2)
    assert {key: report["vars"][key] for key in how} == how
    assert (
        ("max_writes_per_day" in text) == report["cap"]["needs_budget"] == (vendor != "solaredge")
    )
    assert "never tried this map on hardware" in text
    assert said(again) == (text, report)
    assert b"SIM0" not in words_in(path)
    assert not bench.inverters[0].write_requests

    table = site_from(tmp_path, bench.url(), found)
    assert (table.voltage == "line-to-line") == (wiring == "three-wire")
    assert (table.max_writes_per_day, table.profile or "solaredge") == (None, vendor)


@pytest.mark.parametrize(
    ("vendor", "item", "cap_works"),
    [
        ("solaredge", {"register": 0xF104, "holds": 0, "wanted": [[4, 4]]}, False),
        ("sungrow", {"register": 5035, "holds": 0x55, "wanted": [[0xA2, 0xA2]]}, True),
    ],
)
async def test_it_lists_the_missing_set_up(start, vendor, item, cap_works):
    text, report = said(await scanned((await start(f"{vendor}-as-delivered")).url()))

    assert item in [{key: each[key] for key in item} for each in report["missing_set_up"]]
    assert report["vars"]["why_not"] == "its set-up is incomplete"
    assert (report["cap"]["why_not"] is None) == cap_works
    assert f"holds {item['holds']})" in text
    assert "Switch on Modbus TCP" in text


@pytest.mark.parametrize("vendor", ["generic", "solaredge", "huawei", "sungrow"])
async def test_it_shows_a_battery_and_so_does_its_dump(start, tmp_path, vendor):
    bench = await start(vendor, battery={"share": 1.0, "kwh": 10.0, "kw": 3.0})

    async with replayed(await dumped(bench.url(), tmp_path)) as url:
        text, report = said(await scanned(url))

    assert report["battery"] == pytest.approx(
        said(await scanned(bench.url()))[1]["battery"], abs=0.01
    )
    assert report["battery"]["discharging"] is False
    assert "Battery" in text
    assert ("SH hybrid" in text) == (vendor == "sungrow")


@pytest.mark.parametrize(("vendor", "reply_s"), [("huawei", 12), ("sungrow", 4)])
async def test_one_that_replies_more_slowly_than_sunspec_allows_is_found(start, vendor, reply_s):
    bench = await start(vendor, {"reply_s": reply_s}, control={"period_s": 5.0})

    assert said(await scanned(bench.url()))[1]["map"] == vendor


@pytest.mark.parametrize("vendor", ["solaredge", "huawei"])
async def test_commission_sees_what_scan_does(start, vendor):
    bench = await start(vendor)

    [seen] = await commission._look_until(load_sites([bench.site()])[0], 0, needs_sun=True)

    assert seen.text.startswith(said(await scanned(bench.url()))[0])
    assert (seen.lacks_sun(0.9), seen.lacks_sun(1.0)) == (False, True)


async def test_a_solaredge_with_no_control_block_is_only_monitored():
    document = dump("solaredge-se33.3k")
    async with served(from_dump(document), document["unit_id"]) as url:
        text, report = said(await scanned(url, document["unit_id"]))

    assert "does not give its dynamic control block" in report["cap"]["why_not"]
    assert "Set-up" not in text


async def test_a_users_map_is_scanned_dumped_and_named_in_the_site_file(tmp_path):
    (own := tmp_path / "acme.toml").write_text(ACME)
    words = [0x4143, 0x3938, 0x3736, 0x3534, 2415, 0xBEEF, 3000, 5000, 5000]
    async with served(Recorded(dict(enumerate(words, 100)))) as url:
        found = await scanned(url, own_map=load_map(own))
        path = await dumped(url, tmp_path, own_map=load_map(own))
        with pytest.raises(RunError, match="--map for another"):
            await scanned(url)
    async with replayed(path) as url:
        again = await scanned(url, own_map=load_map(own))
    async with served(Recorded({100: 1})) as url:
        with pytest.raises(RunError, match=r"\[recognise\]"):
            await scanned(url, own_map=load_map(own))

    text, report = said(found)
    assert (report["manufacturer"], report["voltage_v"], report["p_w"]) == ("Acme", [241.5], 3000)
    assert "register 108, volatile, with no revert timer" in text
    assert said(again) == (text, report)
    assert words_in(path)[:12] == b"AC" + bytes(6) + (2415).to_bytes(2) + bytes(2)
    assert site_from(tmp_path, url, found, own).register_map.name == "acme"
