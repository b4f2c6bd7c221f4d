"""The simulated SolarEdge, Huawei and Sungrow, in raw requests with the manuals' numbers."""

import asyncio
import struct
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from edge_controller.base.errors import InputError
from sim_plant.farm import Farm
from sim_plant.faults.kinds import Fault
from sim_plant.makers import vendors_for, wear_in_words, who_has_which
from sim_plant.modbus.protocol import answer, subject_of
from sim_plant.readings import BatteryMeter
from sim_plant.vendors import VENDORS
from tests.support.bench import ANY_PORT
from tests.support.files import make_plant

HALF = {"solaredge": (0xF322, 0, 0x4248), "huawei": (40126, 0, 4000), "sungrow": (5007, 500)}
# Each absorbs 1.6 kvar.
ABSORB = {
    "solaredge": (0xF324, 0xD174, 0x4235),
    "huawei": (40123, 0x10000 - 200),
    "sungrow": (5039, 0x10000 - 16),
}
each_maker = pytest.mark.parametrize("maker", HALF)


def f32(value):
    return struct.unpack("<2H", struct.pack("<f", value))


class House:
    """8 kVA with 7.6 kW of sun. Its steps of 1 s do not wait for the clock."""

    def __init__(self, folder, vendor, keys=None, **habits):
        keys = {"lag_s": 0.0, "noise_pu": 0.0, "trips": False} | (keys or {})
        self.plant = make_plant(folder, inverter=keys)
        self.farm = Farm(self.plant, replace(VENDORS[vendor], **{"refresh_s": 0} | habits))
        self.farm._grid.wait = lambda: asyncio.sleep(0, 0)
        self.inverter = self.farm.inverters[0]

    def inject(self, kind, **keys):
        return self.plant.faults.add(Fault(kind=kind, **keys), "test")

    async def power(self, steps=1):
        """The kW and the kvar after that many."""
        state = [await self.farm.step(0) for _ in range(steps)][-1]
        return round(state.p_kw[0], 2), round(state.q_kvar[0], 2)

    async def read(self, address, count=1, function=3):
        """The registers, or the exception's code."""
        request = struct.pack(">BHH", function, address, count)
        reply = await answer({1: self.inverter}, 1, request, serial=False)
        return reply[1] if reply[0] & 0x80 else struct.unpack_from(f">{count}H", reply, 2)

    async def write(self, address, *words):
        """The exception's code, or 0."""
        count = len(words)
        request = struct.pack(f">BHHB{count}H", 16, address, count, 2 * count, *words)
        reply = await answer({1: self.inverter}, 1, request, serial=False)
        return reply[1] if reply[0] & 0x80 else 0


@each_maker
async def test_it_obeys_and_counts_what_reaches_flash(tmp_path, maker):
    house = House(tmp_path, maker)

    assert (await house.write(*HALF[maker]), await house.write(*ABSORB[maker])) == (0, 0)

    assert await house.power() == (4, -1.6)
    assert house.farm.flash_writes == {"h1": 0 if maker == "solaredge" else 2}
    assert (len(house.inverter.changed_points()), house.inverter.set_up_writes) == (2, {})


@each_maker
@pytest.mark.parametrize(
    ("suffix", "habits", "fault", "power"),
    [
        ("-as-delivered", {}, None, (7.6, 0)),
        ("", {}, "ignored-writes", (7.6, 0)),
        ("", {"command_sign": -1}, None, (4, 1.6)),
        ("", {}, "wrong-sign", (4, 1.6)),
    ],
)
async def test_it_may_take_a_write_and_do_otherwise(tmp_path, maker, suffix, habits, fault, power):
    house = House(tmp_path, maker + suffix, **habits)
    if fault:
        house.inject(fault, for_s=2 if fault == "ignored-writes" else 60)
    await house.power()

    for address, *words in (HALF[maker], ABSORB[maker]):
        assert await house.write(address, *words) == 0
        assert await house.read(address, len(words)) == tuple(words)
    assert await house.power(4) == power


@pytest.mark.parametrize(
    ("maker", "habits", "power"),
    [
        ("solaredge", {}, (7.6, 0)),
        ("huawei", {}, (4, -1.6)),
        ("sungrow", {}, (7.6, -1.6)),
        ("sungrow", {"keeps_limit": True}, (4, -1.6)),
    ],
)
async def test_what_a_reboot_keeps(tmp_path, maker, habits, power):
    house = House(tmp_path, maker, **habits)
    await house.write(*HALF[maker])
    await house.write(*ABSORB[maker])
    house.inject("inverter-reboot", for_s=2)

    assert (await house.power(2), await house.power(2)) == ((0, 0), power)
    if maker == "sungrow":
        assert await house.read(5006, 2) == ((0xAA, 500) if habits else (0x55, 1000))


@each_maker
@pytest.mark.parametrize("twin", [False, True])
async def test_another_master_limits_it_and_lifts_our_cap(tmp_path, maker, twin):
    house = House(tmp_path, maker, rival_uses_twin=twin)
    house.inject("other-master", cap_pu=0.25, for_s=2)
    assert (await house.power(2), await house.power(2)) == ((2, 0), (7.6, 0))

    await house.write(*HALF[maker])
    house.inject("other-master", cap_pu=1.0)
    assert (await house.power(), await house.power()) == ((4, 0), (7.6, 0))
    assert house.inverter.flash_writes <= 1


@pytest.mark.parametrize(
    ("maker", "writes"),
    [
        ("huawei", [((40126, 0, 2000), 2), ((40125, 500), 4), ((40120, 30), 3)]),
        ("sungrow", [((5007, 250), 2), ((5038, 40), 4)]),
    ],
)
async def test_the_limit_written_last_holds(tmp_path, maker, writes):
    house = House(tmp_path, maker)
    for write, kw in writes * 2:
        await house.write(*write)
        assert await house.power() == (kw, 0)


@pytest.mark.parametrize(("maker", "address"), [("solaredge", 0xF310), ("huawei", 42019)])
async def test_either_set_point_restarts_the_one_timer_and_a_read_does_not(
    tmp_path, maker, address
):
    house = House(tmp_path, maker, settings={address: 3})
    await house.write(*HALF[maker])
    await house.power(2)
    await house.write(*ABSORB[maker])
    await house.power(2)
    await house.read(HALF[maker][0], 2)
    assert (await house.power(), await house.power()) == ((4, -1.6), (7.6, 0))
    assert house.inverter.changed_points() == []

    house.inject("dead-timer")
    await house.power()
    await house.write(*HALF[maker])
    assert await house.power(6) == (4, 0)


async def test_a_solaredge_ramps_to_its_fall_backs_and_keeps_to_the_lower_limit(tmp_path):
    settings = {0xF310: 2, 0xF312: 50, 0xF314: 50, 0xF31A: 60, 0xF30C: 7200}
    house = House(tmp_path, "solaredge", settings=settings)
    await house.write(0xF322, *f32(100))

    assert await house.power(20) == (5.76, -1.76)  # from 7.2 kW, for 18 s at 1 % a second
    assert await house.power(40) == (3.6, -1.76)
    await house.write(0xF001, 25)
    assert await house.power(21) == (2, -1.76)


async def test_an_installer_sets_a_solaredge_up_and_its_mode_needs_a_commit(tmp_path):
    house = House(tmp_path, "solaredge-as-delivered")
    assert await house.read(0xF310, 4) == (60, 0, 0x0000, 0x42C8)
    for write in ((0xF142, 1, 0), (0xF104, 4, 0), (0xF309, 1), (0xF318, *f32(-1) * 4), (0xF300, 1)):
        assert await house.write(*write) == 0
    await house.write(0xF322, *f32(50), *f32(50))
    assert await house.power() == (4, 0)

    await house.write(0xF100, 1)
    assert (await house.power(7), await house.power()) == ((0, 0), (7.6, 0))
    await house.write(0xF324, *f32(50))
    assert await house.power() == (7.6, -1.76)
    assert (house.inverter.flash_writes, house.inverter.set_up_writes["commit"]) == (6, 1)


@pytest.mark.parametrize(
    ("maker", "habits", "request_", "code"),
    [
        ("solaredge", {}, ("write", 0xF324, *f32(-1)), 4),
        ("solaredge", {}, ("write", 0xF322, *f32(float("nan"))), 4),
        ("solaredge", {}, ("write", 0xF322, 50), 2),
        ("solaredge", {}, ("read", 0xF328), 2),
        ("solaredge", {}, ("read", 4999, 1, 4), 1),
        ("solaredge", {"has_controls": False}, ("read", 0xF304, 2), 2),
        ("huawei", {}, ("read", 30000, 65), 3),
        ("huawei", {}, ("write", 40126, 0, 8001), 3),
        ("huawei", {"needs_login": True}, ("write", 40125, 500), 0x80),
        ("sungrow", {}, ("read", 40000, 2), 2),
        ("sungrow", {}, ("write", 5006, 1), 4),
        ("sungrow", {"battery": True}, ("write", 5007, 500), 4),
        ("generic", {}, ("read", 40000, 2, 4), 1),
    ],
)
async def test_what_it_refuses(tmp_path, maker, habits, request_, code):
    house = House(tmp_path, maker, **habits)

    assert await getattr(house, request_[0])(*request_[1:]) == code
    assert (await house.power(), house.inverter.flash_writes) == ((7.6, 0), 0)


@pytest.mark.parametrize("wiring", ["single", "four-wire", "three-wire"])
async def test_the_readings_of_a_huawei_and_a_sungrow(tmp_path, wiring):
    huawei, sungrow = (House(tmp_path, maker, wiring=wiring) for maker in ("huawei", "sungrow"))
    for house in (huawei, sungrow):
        await house.write(*ABSORB[house.inverter.vendor.name])
        await house.power()
    phase = round(10 * huawei.plant.meters.voltage_v[0])
    line = round(3**0.5 * phase)
    code, number, volts = {
        "single": (0x2608, 0, (phase, 0, 0)),
        "four-wire": (0x2432, 1, (phase,) * 3),
        "three-wire": (0x2432, 2, (line,) * 3),
    }[wiring]

    assert struct.pack(">4H", *await huawei.read(30000, 4)).startswith(b"SUN2000")
    assert await huawei.read(30075, 8) == (0, 8000, 0, 8000, 0, 3520, 0xFFFF, 0x10000 - 3520)
    assert await huawei.read(32066, 3) == (volts if wiring == "single" else (line,) * 3)
    assert await huawei.read(32080, 10) == (0, 7600, 0xFFFF, 63936, 0, 6000, 0, 0, 0, 0x0200)
    assert await sungrow.read(4999, 3, function=4) == (code, 80, number)
    assert await sungrow.read(5018, 3, function=4) == volts
    assert await sungrow.read(5030, 6, function=4) == (7600, 0, 63936, 0xFFFF, 0x7FFF, 600)
    assert await sungrow.read(5035) == (0xA2,)


async def test_the_sunspec_alliances_client_reads_a_solaredge(tmp_path):
    house = House(tmp_path, "solaredge", gap_s=0, reply_s=0)
    await house.write(*ABSORB["solaredge"])
    await house.power()
    async with house.farm.serving(ANY_PORT, {}) as [url]:
        device = SunSpecModbusClientDeviceTCP(ipport=int(url.rpartition(":")[2]))
        await asyncio.to_thread(device.scan)

    [common], [meter] = device.models[1], device.models[101]
    assert (common.Mn.value, meter.model_addr, meter.St.value) == ("SolarEdge ", 40069, 4)
    assert (meter.W.cvalue, meter.VAr.cvalue, meter.Hz.cvalue) == (7600, -1600, 60)
    assert meter.PhVphA.cvalue == pytest.approx(house.plant.meters.voltage_v[0])


@pytest.mark.parametrize(
    ("maker", "shown"),
    [
        ("solaredge", {(0xE142, 2): f32(9600), (0xE174, 2): f32(-900), (0xE186, 2): (4, 0)}),
        ("huawei", {(47000, 1): (2,), (37765, 2): (0xFFFF, 0x10000 - 900)}),
        ("sungrow", {(4999, 1, 4): (0x0D0F,), (5638, 1, 4): (960,), (13000, 1, 4): (4,)}),
    ],
)
async def test_a_battery_shows(tmp_path, maker, shown):
    house = House(tmp_path, maker)
    assert [read for read in shown if await house.read(*read) == shown[read]] == []

    battery = BatteryMeter(capacity_wh=9600, charge_pu=0.5, charging_w=-900)
    house.plant.meters = replace(house.plant.meters, batteries={0: battery})

    assert {read: await house.read(*read) for read in shown} == shown


@pytest.mark.parametrize(("keys", "changes"), [({}, 4), ({"refresh_s": 10}, 2)])
async def test_its_readings_are_late_by_its_habit_or_by_the_scenario(tmp_path, keys, changes):
    house = House(tmp_path, "huawei", keys, refresh_s=5.0)
    seen = set()
    for step in range(21):
        await house.write(40126, 0, 1000 + 100 * step)
        await house.power()
        seen.add(await house.read(32080, 2))

    assert len(seen) == changes + 1


@pytest.mark.parametrize(
    ("maker", "measurements", "controls"),
    [
        ("solaredge", (3, 40083), (3, 0xF322)),
        ("huawei", (3, 32080), (3, 40126)),
        ("sungrow", (4, 5035), (3, 5035)),
    ],
)
def test_a_fault_can_tell_its_measurements_from_its_controls(
    tmp_path, maker, measurements, controls
):
    inverter = House(tmp_path, maker).inverter
    requests = (struct.pack(">BHH", *each, 1) for each in (measurements, controls))

    assert [subject_of(inverter, each) for each in requests] == ["measurements", "controls"]


async def test_its_habits_on_the_wire(tmp_path):
    house = House(tmp_path, "huawei", warm_up_s=0.3, gap_s=0.2, reply_s=0.01, idle_s=0.8)
    request = struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 32085, 1)
    async with house.farm.serving(ANY_PORT, {}) as [url]:
        reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        with closing(writer):
            writer.write(request)
            await asyncio.sleep(0.35)
            began_s = time.monotonic()
            writer.write(2 * request)
            await reader.readexactly(2 * 11)
            assert time.monotonic() - began_s >= 0.2
            assert await reader.read() == b""  # the first was never heard, and it hangs up

    assert house.inverter.pace.hasty_requests == 2


async def test_a_sunspec_inverter_stores_only_its_curves_switches(tmp_path):
    house = House(tmp_path, "generic")
    await house.write(house.inverter.blocks[123].address_of("WMaxLimPct"), 5000)
    await house.write(house.inverter.blocks[126].address_of("ModEna"), 1)

    assert (house.inverter.flash_writes, house.inverter.set_up_writes) == (1, {"ModEna": 1})


def test_shares_are_dealt_by_the_seed_and_named():
    shares = {"huawei": 0.3, "solaredge": 0.5}
    first, again, other = (vendors_for(shares, 10, seed) for seed in (1, 1, 2))

    assert Counter(v.name for v in first) == {"huawei": 3, "solaredge": 5, "generic": 2}
    assert first == again != other
    vendors = [VENDORS[name] for name in ("huawei", "generic", "huawei")]
    assert who_has_which("abc", vendors) == ["Acting as huawei: a, c."]
    assert wear_in_words({"a": 1, "b": 0, "c": 2}) == "Writes to flash: 3 (2 at c, 1 at a)."


def test_the_fixture_mixes_vendors_and_counts_their_writes(inverter_farm):
    farm = inverter_farm(law="none", vendor={"sungrow": 1.0}, period_s=0.1)

    assert (farm.vendors, farm.flash_writes) == ({"house": "sungrow"}, {"house": 0})
    with pytest.raises(InputError, match=r"vendor.*huawei"):
        inverter_farm(vendor="acme")
