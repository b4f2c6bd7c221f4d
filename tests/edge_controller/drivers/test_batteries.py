"""A battery in SunSpec models: whether there is one, what it does, and what reading it costs."""

import time

import pytest

from edge_controller.control.signals import Battery
from edge_controller.drivers.modbus.bus import SilenceError
from edge_controller.drivers.sunspec.storage import BatteryReader
from sunspec_maps.battery import battery_of
from sunspec_maps.discovery import walk
from tests.support.bench import daemon
from tests.support.devices import (
    Recorded,
    block,
    common,
    driver_for,
    from_dump,
    inverter,
    nameplate,
    registers_of,
    serve_reads,
    served,
)
from tests.support.files import DUMPS, dump, set_sun
from tests.support.processes import until


def basic(state, most_w=5000):
    return block(124, WChaMax_SF=0, WChaMax=most_w, ChaSt=state, ChaState_SF=0, ChaState=40)


def capacity(wh=9000):
    return block(713, WH_SF=0, WHRtg=wh, Pct_SF=0, SoC=60)


def ports(*kinds_and_w):
    values = {}
    for number, (kind, w) in enumerate(kinds_and_w, 1):
        values |= {f"Prt{number}.PrtTyp": kind, f"Prt{number}.DCW": w}
    return block(714, 18 + 25 * len(kinds_and_w), NPrt=len(kinds_and_w), DCW_SF=0, **values)


def bank(w, **values):
    return block(802, WHRtg_SF=0, WHRtg=7000, SoC_SF=0, SoC=80, W_SF=0, W=w, **values)


def hybrid(*blocks):
    return Recorded(registers_of(common(), inverter(), nameplate(), *blocks))


@pytest.mark.parametrize("name", DUMPS)
def test_of_the_real_devices_only_the_outback_has_a_battery(name):
    devices = serve_reads(walk(), from_dump(dump(name))).devices
    found = battery_of(devices[0], devices)

    if name.startswith("outback"):  # its model 713 has no size, and its one DC port tells
        assert (found.discharging, found.charging_w, found.charge_pu) == (False, 0, 1)
    else:  # the Sunny Boy has model 124
        assert found is None


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ([basic("OFF", most_w=0)], None),
        ([capacity(0), ports(("PV", 3000))], None),
        ([block(802), block(124), block(713)], None),
        ([basic("DISCHARGING")], (True, None, 0.4, None)),
        ([basic("CHARGING")], (False, None, 0.4, None)),
        ([basic("FULL")], (False, 0, 0.4, None)),
        ([basic("TESTING")], (None, None, 0.4, None)),
        ([capacity()], (None, None, 0.6, 9000)),
        ([capacity(), ports(("PV", 900), ("ESS", 500), ("ESS", 200))], (True, -700, 0.6, 9000)),
        ([ports(*[("PV", 900)] * 6, ("ESS", -500))], (False, 500, None, None)),
        ([bank(800, ChaSt="DISCHARGING")], (True, -800, 0.8, 7000)),
        ([bank(-800, ChaSt="DISCHARGING")], (True, -800, 0.8, 7000)),
        ([bank(800)], (None, None, 0.8, 7000)),
        ([basic("CHARGING"), bank(-800)], (False, 800, 0.8, 7000)),
        ([common("Cells"), bank(800, ChaSt="CHARGING")], (False, 800, 0.8, 7000)),
        ([common(), inverter(), common("Cells"), bank(800, ChaSt="CHARGING")], None),
    ],
)
async def test_the_reading_has_what_the_models_say(blocks, expected):
    async with served(hybrid(*blocks)) as url, driver_for(url) as driver:
        found = (await driver.read()).battery

    assert expected == (
        found and (found.discharging, found.charging_w, found.charge_pu, found.capacity_wh)
    )


async def test_it_costs_one_request_and_the_charge_one_more_now_and_then():
    size, flow = capacity(), ports(("PV", 900), ("ESS", 500))
    device = hybrid(size, flow)
    async with served(device) as url, driver_for(url) as driver:
        size.set(SoC=10)
        flow.set(**{"Prt2.DCW": -300})
        device.store(size)
        device.store(flow)
        device.reads.clear()
        soon = (await driver.read()).battery
        assert (len(device.reads), soon.charging_w, soon.charge_pu) == (2, 300, 0.6)

        later = await driver.battery.read(time.monotonic() + 31)
        assert (len(device.reads), later.charge_pu) == (4, 0.1)


async def test_a_refused_battery_read_keeps_the_voltage_and_is_soon_not_believed():
    state = bank(800, ChaSt="CHARGING")
    device = hybrid(state)
    async with served(device) as url, driver_for(url) as driver:
        del device.registers[state.address]
        reading = await driver.read()
        assert (reading.voltages_pu, reading.battery.charging_w) == ((1.0,), 800)

        assert await driver.battery.read(time.monotonic() + 6) == Battery(capacity_wh=7000)


async def test_a_battery_that_is_silent_is_asked_once_a_minute():
    class Silent:
        asked = 0

        async def read(self, read):
            self.asked += 1
            raise SilenceError("it does not answer")

    reader = BatteryReader(unit := Silent(), {124: basic("FULL")}, 0.0)
    found = [await reader.read(float(now_s)) for now_s in range(100)]

    assert (unit.asked, found[0].discharging, found[-1].discharging) == (2, False, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vendor", "family"), [("hybrid", "1xx"), ("hybrid", "7xx"), ("generic", "1xx")]
)
async def test_over_modbus_the_cap_goes_when_the_battery_takes_over(
    start_bench, caplog, vendor, family
):
    bench = await start_bench(
        vendor=vendor,
        source_pu=1.072,
        load={"scale": 1.5},
        inverter={"family": family},
        battery={"share": 1.0, "kwh": 10.0, "kw": 4.0, "charge_pu": 1.0},
    )
    async with daemon(bench.site()):
        await until(lambda: bench.curtailed_kw() > 3 and "battery-capped" in caplog.text)
        set_sun(bench.plant, 0.0)
        await until(lambda: not bench.commanded()[1])
        state = (await bench.steps(25))[-1]

        assert state.storage.charging_kw[0] == pytest.approx(-3, abs=0.02)
        assert state.v_pu[0] > 1.05
        assert bench.commanded() == (True, False)
        await until(lambda: "discharge-not-capped" in caplog.text)
    assert not any(
        name.startswith(("Stor", "Out", "In", "?")) for name in bench.inverters[0].writes
    )
