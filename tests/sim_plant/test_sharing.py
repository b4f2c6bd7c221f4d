"""Other masters, vendors' habits and picky wires, as the simulator makes them."""

import asyncio
import struct
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import numpy as np
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from sim_plant.farm import Farm
from sim_plant.faults.kinds import Fault
from sim_plant.modbus.protocol import RefusalError
from sim_plant.vendors import VENDORS
from tests.support.bench import ANY_PORT
from tests.support.files import make_plant

CAP_POINTS = {
    "1xx": ("WMaxLimPct_RvrtTms", "WMaxLimPct", "WMaxLim_Ena"),
    "7xx": ("WMaxLimPctRvrtTms", "WMaxLimPct", "WMaxLimPctEna"),
}
both_families = pytest.mark.parametrize("family", CAP_POINTS)


class House:
    """8 kVA with 7.6 kW of sun. Its steps of 1 s do not wait for the clock."""

    def __init__(self, folder, family="1xx", vendor="generic", **habits):
        self.plant = make_plant(folder, inverter={"family": family, "lag_s": 0.0, "vendor": vendor})
        self.farm = Farm(self.plant, replace(VENDORS[vendor], **habits))
        self.farm._grid.wait = lambda: asyncio.sleep(0, 0)
        self.inverter, self._names = self.farm.inverters[0], CAP_POINTS[family]
        self.measured = self.inverter.blocks[
            701 if family == "7xx" else 101 + 10 * (vendor == "fronius")
        ]
        self.controls = self.inverter.blocks[704 if family == "7xx" else 123]

    def inject(self, kind, **keys):
        return self.plant.faults.add(Fault(kind=kind, **keys), "test")

    async def kw(self, steps=1):
        return [round((await self.farm.step(0)).p_kw[0], 2) for _ in range(steps)]

    def write(self, **values):
        for name, value in values.items():
            address, registers = self.controls.address_of(name), self.controls.encode(name, value)
            self.inverter.write(address, registers, 16 if len(registers) > 1 else self._function)

    def cap(self, timer_s, percent, enable):
        self.write(**dict(zip(self._names, (timer_s, percent, enable), strict=True)))

    def read(self, block):
        return replace(block, registers=self.inverter.read(block.address, len(block.registers)))

    def limit(self):
        return tuple(map(self.read(self.controls).value, self._names))

    @property
    def _function(self):
        return 6 if self.inverter.vendor.refused_function == 16 else 16

    @asynccontextmanager
    async def served(self):
        async with self.farm.serving(ANY_PORT, {}) as [url]:
            self.port = int(url.rpartition(":")[2])
            yield

    @asynccontextmanager
    async def connection(self):
        """Yields a call that gives a request's exception code: 0 for none, and None for silence."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)

        async def ask(function=3, address=40000, word=2, wait_s=10):
            writer.write(struct.pack(">HHHBBHH", 1, 0, 6, 1, function, address, word))
            try:
                reply = await asyncio.wait_for(reader.read(300), wait_s)
            except TimeoutError:
                return None
            return reply[8] if reply[7] & 0x80 else 0

        with closing(writer):
            yield ask


@both_families
async def test_another_master_writes_the_registers_and_the_last_write_wins(tmp_path, family):
    house = House(tmp_path, family)
    house.cap(30, 25, 1)
    ours = house.inverter.writes.copy()
    house.inject("other-master", cap_pu=0.5, every_s=3, for_s=6)

    assert await house.kw(2) == [2, 4]
    assert (house.limit(), house.inverter.writes) == ((0, 50, 1), ours)
    house.cap(0, 75, 1)
    assert await house.kw(6) == [6, 6, 4, 4, 4, 7.6]
    assert house.limit() == (0, 100, 0)
    assert np.isnan(house.plant.inverters.ceiling_pu[0])


def test_with_no_registers_another_master_is_a_ceiling(tmp_path):
    plant = make_plant(tmp_path, houses=3, inverter={"lag_s": 0.0})
    plant.faults.add(Fault(kind="other-master", site="h[12]", cap_pu=0.5, for_s=1), "test")
    plant.inverters.cap.write(0, 0.25)
    plant.inverters.cap.write(1, 0.75)

    assert plant.step(0).p_kw == pytest.approx([2, 4, 7.6])
    assert plant.inverters.ceiling_pu == pytest.approx([0.5, 0.5, np.nan], nan_ok=True)
    assert plant.step(0).p_kw == pytest.approx([2, 6, 7.6])


@both_families
async def test_any_enabled_limit_outranks_the_export_cap(tmp_path, family):
    house = House(tmp_path, family)
    house.inject("export-cap", cap_pu=0.5)
    assert await house.kw() == [4]

    house.cap(2, 100, 1)

    assert await house.kw(3) == [7.6, 7.6, 4]


@pytest.mark.parametrize(
    ("family", "vendor", "point", "under_pct", "enough_pct"),
    [
        ("1xx", "generic", "St", 0.5, 1),
        ("7xx", "generic", "InvSt", 0.5, 1),
        ("1xx", "fronius", "St", 9, 10),
    ],
)
async def test_a_low_limit_means_standby(tmp_path, family, vendor, point, under_pct, enough_pct):
    house = House(tmp_path, family, vendor)
    if vendor == "generic":
        house.inject("standby")
    house.cap(0, under_pct, 1)
    assert await house.kw() == [0]
    assert house.read(house.measured).symbol(point) == "STANDBY"

    house.cap(0, enough_pct, 1)

    assert await house.kw(3) == [0, 0, 0.08 * enough_pct]
    assert house.read(house.measured).symbol(point) == "THROTTLED"


@both_families
async def test_the_frequency_moves_and_comes_back(tmp_path, family):
    house, read_hz = House(tmp_path, family), []
    house.inject("frequency", by_hz=0.6, for_s=1)

    for _ in range(2):
        await house.kw()
        read_hz.append(house.read(house.measured).value("Hz"))

    assert read_hz == [60.6, 60]


def test_a_stiff_grid_hardly_answers(tmp_path):
    plant = make_plant(tmp_path, inverter={"lag_s": 0.0})
    plant.faults.add(Fault(kind="stiff-grid", v_pu=1.0498, for_s=2), "test")
    assert plant.step(0).v_pu[0] == pytest.approx(1.0498)

    plant.inverters.cap.write(0, 0.35)
    plant.inverters.vars.write(0, -0.4)

    assert plant.step(0).v_pu[0] == pytest.approx(1.0493)
    assert plant.free_v_pu[0] == pytest.approx(1.0498)
    assert plant.step(0).v_pu[0] < 1.03


async def test_with_no_revert_enable_the_revert_value_takes_over(tmp_path):
    house = House(tmp_path, "7xx", revert_enable=False, revert_pct=0)
    assert house.controls.value("WMaxLimPctEnaRvrt") is None
    house.cap(2, 50, 1)
    assert await house.kw(3) == [4, 4, 0]
    assert house.limit() == (2, 0, 1)

    house.cap(2, 50, 1)
    house.write(WMaxLimPctRvrt=75)

    assert await house.kw(3) == [4, 4, 6]


@pytest.mark.parametrize(
    ("family", "habits"), [("1xx", {"vendor": "kostal"}), ("7xx", {"cap_enable_fixed": True})]
)
async def test_a_fixed_enable_stays_on(tmp_path, family, habits):
    house = House(tmp_path, family, **habits)

    house.cap(0, 50, 0)

    assert (await house.kw(), house.limit()) == ([4], (0, 50, 1))


async def test_a_fixed_var_mode_acts_on_its_own_point(tmp_path):
    house = House(tmp_path, var_mode=3, var_mode_fixed=True, idle_var_pct=60)
    with pytest.raises(RefusalError):
        house.write(VArPct_Mod=1)

    house.write(VArWMaxPct=-20, VArPct_Ena=1)

    assert (await house.farm.step(0)).q_kvar[0] == pytest.approx(0.6 * 0.44 * 8)


@both_families
async def test_a_hybrid_shows_its_battery(tmp_path, family):
    house = House(tmp_path, family, "hybrid")
    await house.kw()
    async with house.served():
        device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", house.port, timeout=10)
        await asyncio.to_thread(device.scan)

    assert not any(model.error_info for model in device.model_list)
    if family == "1xx":
        assert (device.models[120][0].DERTyp.value, device.models[124][0].ChaSt.value) == (82, 4)
    else:
        assert device.models[713][0].WHRtg.cvalue == 8000


@both_families
@pytest.mark.parametrize(
    ("only", "codes"),
    [("writes", [0, 0, 0, 6]), ("measurements", [0, 6, 0, 0]), ("controls", [0, 0, 6, 0])],
)
async def test_an_exception_hits_only_some_requests_so_many_times(tmp_path, family, only, codes):
    house = House(tmp_path, family)
    measured, controls = house.measured.address, house.controls.address
    requests = [(3, measured, 2), (3, measured, 20), (3, controls, 2)]
    requests.append((6, house.controls.address_of("WMaxLimPct"), 5000))
    house.inject("modbus-exception", code=6, only=only, times=2)
    await house.kw()

    async with house.served(), house.connection() as ask:
        rounds = [[await ask(*request) for request in requests] for _ in range(3)]

    assert rounds == [codes, codes, [0] * 4]


async def test_a_dongle_warms_up_on_each_connection(tmp_path):
    house = House(tmp_path)
    house.inject("modbus-warm-up", delay_s=0.4)
    await house.kw()

    async with house.served():
        for _ in range(2):
            async with house.connection() as ask:
                assert [await ask(wait_s=0.6), await ask()] == [None, 0]


async def test_a_connection_goes_deaf_and_a_new_one_works(tmp_path):
    house = House(tmp_path)
    async with house.served(), house.connection() as old:
        assert await old() == 0
        house.inject("modbus-deaf")
        await house.kw()

        async with house.connection() as new:
            assert [await old(wait_s=0.3), await new()] == [None, 0]
