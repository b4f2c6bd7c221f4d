"""A hybrid of 8 kVA under our limits, judged from the plant's true state."""

from dataclasses import replace

import numpy as np
import pytest

from edge_controller.api import Parameters
from edge_controller.base.tables.series import Series
from edge_controller.control.image import InverterImage
from edge_controller.control.signals import Allowance, Battery
from edge_controller.limits.battery import BatteryGuard
from edge_controller.limits.capability import Capability
from edge_controller.limits.dead_band import DeadBand
from edge_controller.limits.energy import EnergyAccount
from edge_controller.limits.ramp import Ramp
from tests.support.files import set_sun
from tests.support.hybrid import Hybrid
from tests.support.limit import codes, image_of, pair, through
from tests.support.site import RATING

with_or_without_a_meter = pytest.mark.parametrize("meter", [False, True])


@pytest.mark.parametrize("allowed", [False, True])
def test_at_night_it_gives_vars_and_is_capped_only_if_the_site_file_allows(tmp_path, allowed):
    house = Hybrid(tmp_path, 1.072, sun_kw=0, load_kw=3, allowed=allowed)
    record = house.run(60)

    assert record.q_kvar[-1, 0] < -1.5
    if allowed:
        assert house.blocked_kw[-1] > 0.3
        assert "battery-capped" in house.codes()
    else:
        assert record.v_pu[-1, 0] > 1.051  # so the law did want a cut
        assert not any(house.capped)
        assert house.blocked_kw.max() < 0.001
        assert house.codes() == {"discharge-not-capped"}


@with_or_without_a_meter
def test_a_full_battery_in_the_sun_is_capped_and_only_a_meter_rules_out_harm(tmp_path, meter):
    house = Hybrid(tmp_path, 1.055, charge_pu=1.0, meter=meter)
    record = house.run(80)

    assert record.v_pu.max() > 1.06
    assert record.v_pu[-30:].max() < 1.051
    assert house.codes() == (set() if meter else {"battery-capped"})
    assert house.estimate_kwh == pytest.approx(house.lost_kwh, rel=0.05)
    assert house.lost_kwh > 0.05


def test_the_cap_follows_a_metered_load_up_at_once_and_comes_back(tmp_path):
    house = Hybrid(tmp_path, 1.062, sun_kw=4.8, charge_pu=1.0, meter=True)
    assert house.run(50).p_kw[-1, 0] < 3

    house.set_load(6)
    assert house.run(20).p_kw[5:, 0].min() > 5.95
    assert house.blocked_kw.sum() < 5  # in kW s
    house.set_load(1)
    assert house.run(100).v_pu[-20:].max() < 1.051
    assert house.changes == 3


@pytest.mark.parametrize("allowed", [False, True])
def test_a_cap_that_charges_the_battery_says_so_and_is_lifted_as_the_sun_sets(tmp_path, allowed):
    house = Hybrid(tmp_path, 1.072, sun_kw=6.4, load_kw=4, allowed=allowed)
    house.run(60)
    assert house.states[-1].storage.diverted_kw[0] > 0.3
    assert "goes into the battery" in house.site.sensors.image.last.cause
    assert house.estimate_kwh == house.lost_kwh == 0

    house.plant.sun = Series([43260.0, 43400.0], [0.8, 0.0])
    house.run(140)

    blocked_s = np.count_nonzero(house.blocked_kw > 0.05)
    assert blocked_s > 60 if allowed else blocked_s < 6
    assert house.changes == (1 if allowed else 2)
    assert house.estimate_kwh < 0.005


@pytest.mark.parametrize("shows_watts", [False, True])
def test_sun_that_the_battery_takes_is_never_counted_as_lost(tmp_path, shows_watts):
    house = Hybrid(tmp_path, 1.068, load_kw=4, kw=4.5, allowed=True, shows_watts=shows_watts)
    house.run(60)
    house.inject("source-step", by_pu=0.012)
    house.run(40)

    diverted_kwh = sum(state.storage.diverted_kw[0] for state in house.states) / 3600
    assert min(diverted_kwh, house.lost_kwh) > 0.005
    assert house.estimate_kwh == pytest.approx(house.lost_kwh * shows_watts, abs=0.002)


def test_a_battery_that_stops_showing_what_it_does_is_no_longer_capped(tmp_path):
    house = Hybrid(tmp_path, 1.055, charge_pu=1.0)
    house.run(40)
    assert house.capped[-1]

    house.spoil_reading = lambda k, reading: replace(reading, battery=None)
    assert house.run(8).v_pu.max() < 1.051
    house.run(30)

    assert not house.capped[-1]
    assert house.codes() == {"discharge-not-capped"}


def test_a_high_frequency_keeps_the_cap_on_a_discharge_but_not_in_silence(tmp_path):
    house = Hybrid(tmp_path, 1.062, charge_pu=1.0, meter=True)
    house.run(40)
    fault = house.inject("frequency", by_hz=0.3)
    house.run(2)
    set_sun(house.plant, 0.0)
    house.set_load(6)
    house.run(10)
    assert house.blocked_kw[-1] > 1
    assert {"battery-capped", "frequency-high"} <= house.codes()

    house.clear(fault)
    house.run(12)
    assert house.blocked_kw[-1] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("source_pu", "futile"), [(1.065, False), (1.08, True)])
def test_a_cut_at_the_floor_is_withdrawn_only_if_the_voltage_is_beyond_its_limit(
    tmp_path, source_pu, futile
):
    house = Hybrid(tmp_path, source_pu, charge_pu=1.0, meter=True)
    record = house.run(400 if not futile else 250)

    assert 1.7 < record.p_kw.min() < 1.9  # the load, and a tenth of the rating
    assert ("cause-upstream" in house.codes()) == futile
    assert (record.p_kw[-1, 0] > 4) == futile
    assert "set-point-ignored" not in house.codes()


def test_the_law_does_not_wind_up_through_a_discharge(tmp_path):
    house = Hybrid(tmp_path, 1.072, sun_kw=0, load_kw=3)
    house.run(60)

    assert house.site.sensors.image.last.cap_pu == pytest.approx(3 / 8 + 0.1, abs=0.05)


def limits():
    guard = BatteryGuard(Parameters(), [False, False], 1)
    return guard, [Capability(0.44, 1.0), guard, Ramp(1.0, 1.0), DeadBand(0.0)]


def two_inverters(battery, p_w, cap_w=None, now_s=0.0, **reading):
    """The second has no battery, and gives 2 kW."""
    image = image_of(1.06, p_w, (None, cap_w), now_s, {"battery": battery, **reading})
    image.inverters.append(InverterImage("plain", image_of(p_w=2000.0).inverters[0].reading))
    return image


def test_the_other_inverter_of_a_site_is_cut_from_its_own_output():
    image = two_inverters(Battery(discharging=True), 6000.0)
    decision = through(limits()[1], image, cap_pu=0.1)

    assert (pair(decision)[1], pair(decision, 1)[1]) == (None, 0.1 * RATING.w_max)
    assert (decision.floor_pu, image.pcc.p_pu) == (0, 2000 / RATING.w_max)


@pytest.mark.parametrize(("per_day", "caps"), [(None, 10), (50, 1)])
def test_on_a_write_budget_a_cap_does_not_come_back_after_each_cloud(per_day, caps):
    allowance = per_day and Allowance(per_day=per_day, left=40, spare=37, written_s=())
    chain, cap_w, placed = limits()[1], None, 0
    for minute in range(20):
        battery, p_w = Battery(discharging=minute % 2 == 1), (7000.0, 4500.0)[minute % 2]
        image = two_inverters(battery, p_w, cap_w, 60.0 * minute, allowance=allowance)
        before_w, cap_w = cap_w, pair(through(chain, image, cap_pu=0.5))[1]
        placed += before_w is None and cap_w is not None
        assert cap_w is None or not battery.discharging
    assert placed == caps


def test_on_a_write_budget_a_cap_outlasts_a_cloud_but_not_the_sun(tmp_path):
    slow = {"vendor": "huawei", "max_writes_per_day": 50}
    house = Hybrid(tmp_path, 1.06, load_kw=1.5, charge_pu=1.0, inverter=slow)
    house.run(120)
    set_sun(house.plant, 0.1)
    house.run(30)
    assert house.states[-1].storage.charging_kw[0] < -0.5
    assert house.capped[-1]

    set_sun(house.plant, 0.0)
    house.run(20)
    assert (house.capped[-1], house.changes) == (False, 2)
    assert house.blocked_kw.max() < 0.001


def test_a_trickle_from_a_full_battery_in_the_sun_is_no_discharge():
    guard, chain = limits()
    image = two_inverters(Battery(discharging=True, charging_w=-20.0), 7000.0)

    assert pair(through(chain, image, cap_pu=0.5))[1] == 0.5 * RATING.w_max
    assert codes(guard) == []


@pytest.mark.parametrize("load_w", [-3000.0, None])
def test_a_load_meter_that_cannot_be_believed_counts_as_none(load_w):
    image = two_inverters(Battery(discharging=False), 7000.0)
    image.load = replace(image.inverters[0].reading, p_w=load_w)

    assert pair(through(limits()[1], image, cap_pu=0.0))[1] == 0.2 * RATING.w_max


def test_a_discharge_is_not_available_sun():
    account = EnergyAccount(1.0, 1.0)
    for now_s in range(5):
        battery = Battery(discharging=True, charging_w=-3000.0)
        through([account], image_of(1.06, 3000.0, (None, 3000.0), now_s, {"battery": battery}))

    assert account.available_kwh == account.lost_kwh == 0
