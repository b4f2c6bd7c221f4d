"""Which voltages count: phases, to neutral or line to line, from an inverter or a meter."""

import pytest

from edge_controller.drivers.modbus.bus import TransportError
from sim_plant.modbus.protocol import RefusalError
from tests.support.bench import daemon
from tests.support.devices import (
    Recorded,
    block,
    common,
    driver_for,
    inverter,
    meter,
    nameplate,
    registers_of,
    served,
)
from tests.support.files import CALM_PU
from tests.support.processes import until

THREE = {
    "PhVphA": 240,
    "PhVphB": 252,
    "PhVphC": 228,
    "PPVphAB": 420,
    "PPVphBC": 400,
    "PPVphCA": 380,
}
SPLIT = {"ACType": "SPLIT_PHASE", "V_SF": -1, "VL1": 120, "VL2": 126, "VL3": 0, "LLV": 246}
LINE_TO_LINE = {"voltage": "line-to-line", "nominal_v": 400}


@pytest.mark.parametrize(
    ("measured", "keys", "expected_pu"),
    [
        (inverter(103, **THREE), {}, (1.0, 1.05, 0.95)),
        (inverter(113, **THREE), {}, (1.0, 1.05, 0.95)),
        (inverter(112, **THREE), {}, (1.0, 1.05)),
        (inverter(101, PhVphB=0, PhVphC=0), {}, (1.0,)),
        (block(101, V_SF=0, PhVphB=252), {}, (1.05,)),
        (inverter(103, **THREE), {"phases": ["C"]}, (0.95,)),
        (inverter(101), {"phases": ["A", "B"]}, (1.0, None)),
        (inverter(103, **THREE), LINE_TO_LINE, (1.05, 1.0, 0.95)),
        (inverter(103, **THREE), LINE_TO_LINE | {"phases": ["C", "A"]}, (0.95,)),
        (inverter(103), LINE_TO_LINE, (None,)),
        (block(701, **SPLIT), {"nominal_v": 120}, (1.0, 1.05)),
        (block(701, **SPLIT), {"voltage": "line-to-line"}, (1.025,)),
    ],
)
async def test_the_site_chooses_its_voltages(measured, keys, expected_pu):
    device = Recorded(registers_of(common(), measured))

    async with served(device) as url, driver_for(url, **keys) as driver:
        assert (await driver.read()).voltages_pu == expected_pu


async def test_devices_in_one_chain_are_told_apart():
    chain = [common(), inverter(W=1), common(), meter(W=2), common(), inverter(W=3)]
    async with served(Recorded(registers_of(*chain))) as url:
        for keys, p_w in (({}, 1), ({"kind": "meter"}, 2), ({"device": 2}, 3)):
            async with driver_for(url, **keys) as driver:
                assert (await driver.read()).p_w == p_w
        with pytest.raises(TransportError, match="holds 2"):
            async with driver_for(url, device=3):
                pass


async def test_a_busy_device_is_not_taken_for_a_short_chain():
    rating = nameplate()

    class Busy(Recorded):
        def read(self, address, count):
            if address == rating.address:
                raise RefusalError(6)
            return super().read(address, count)

    async with served(Busy(registers_of(common(), inverter(), rating))) as url:
        with pytest.raises(TransportError, match="busy"):
            async with driver_for(url):
                pass


async def test_the_site_file_can_give_or_correct_the_rating():
    async with served(Recorded(registers_of(common(), inverter(), nameplate()))) as url:
        async with driver_for(url) as driver:
            assert driver.rating.w_max == 5000
        async with driver_for(url, w_max=50_000.0) as driver:
            assert (driver.rating.w_max, driver.rating.va_max) == (50_000, 50_000)


async def test_the_voltage_can_come_from_a_meter(start_bench):
    bench = await start_bench(source_pu=CALM_PU)
    measured = meter(213)

    class AtThePcc(Recorded):
        """It sees 0.05 pu more than the inverter does."""

        dead = False

        def read(self, address, count):
            measured.set(PhVphA=0 if self.dead else bench.plant.meters.voltage_v[0] + 12)
            self.store(measured)
            return super().read(address, count)

    device = AtThePcc(registers_of(common(), measured))
    assert bench.v_pu() + 0.05 > 1.055
    async with (
        served(device, unit=240) as url,
        daemon(bench.site(meter={"url": url, "unit": 240, "nominal_v": 240})),
    ):
        await until(lambda: bench.v_pu() + 0.05 < 1.047)

        device.dead = True
        await until(lambda: bench.commanded() == (False, False))
    assert not device.writes
