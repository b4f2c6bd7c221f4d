"""A healthy site complains of nothing: as it starts, as it enters control, or in calm control."""

import numpy as np
import pytest

from edge_controller.control.alarms import Alarm
from edge_controller.control.signals import RELEASED, State
from edge_controller.limits.stop import Order
from tests.support.files import STREET, set_source
from tests.support.rig import Rig
from tests.support.site import OneSite, record_of, site_file

WANTING = "The inverters are on their own settings, for want of a good reading."
OF_THE_VOLTAGE = {"voltage-not-held", "cause-upstream"}


def said(site, alarms=()):
    return record_of(site.running.loaded.file, site.image, site.decision, alarms=alarms).active_law


def out_of_control(how, v_pu):
    """A site, and what brings it into control."""
    site = OneSite(site_file({"mode": "shadow"} if how == "reload" else {}))
    site.stops.hear("all", Order(version=1, stop=how == "resume", issued_ms=1), site.now_s)
    assert site.run(10, v_pu)[-1] == RELEASED
    if how == "reload":
        return site, lambda: site.reload(site_file())
    return site, lambda: site.stops.hear("all", Order(version=1, stop=False, issued_ms=2), 10)


@pytest.mark.parametrize("how", ["reload", "resume"])
def test_a_voltage_that_has_long_been_very_high_is_answered_in_the_first_cycle(how):
    site, enter = out_of_control(how, 1.11)

    enter()

    assert site.run(1, 1.11)[0].q_var < 0
    assert said(site) == "The law in force is local."


@pytest.mark.parametrize("how", ["reload", "resume"])
def test_a_late_reading_on_entering_control_is_only_waited_for(how):
    site, enter = out_of_control(how, 1.06)

    enter()

    assert (site.cycle(None), said(site)) == (RELEASED, "The law in force is local.")
    assert {site.cycle(None) for _ in range(11)} == {RELEASED}
    assert said(site) == WANTING


def test_a_reload_does_not_end_the_hold_for_a_swell():
    site = OneSite(site_file())
    site.run(10, 1.0)
    held = site.run(1, 1.09)

    site.reload(site_file({"margin_pu": 0.004}))

    assert site.run(3, 1.09) == held * 3
    assert site.run(1, 1.09)[0].q_var < 0


def test_the_start_says_what_it_waits_for():
    site = OneSite(site_file())

    site.cycle(None)
    assert said(site) == "The law is about to start, and awaits its first reading."
    assert said(site, [Alarm("device-offline", "")]) == WANTING

    site.run(1, 1.11)
    assert said(site) == "The law is about to start, and holds for a brief sag or swell."


@pytest.mark.parametrize("reading", [{"v_pu": 0.5}, {"state": State.ASLEEP}, {"frequency_hz": 65}])
def test_a_first_reading_that_is_no_good_is_said_to_be(reading):
    site = OneSite(site_file())

    site.run(1, **reading)

    assert said(site) == WANTING


def street(folder, law, noise_pu=0.001, **options):
    inverter = {"noise_pu": noise_pu} | options.pop("inverter", {})
    return Rig(folder, law, feeder=STREET, load={"scale": 0.3}, inverter=inverter, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "gap_s", "order", "seed"),
    [("local", 20, 1, 0), ("neighbour", 30, -1, 0), ("neighbour", 20, -1, 20)],
)
def test_a_street_enters_control_site_by_site_with_no_false_alarm(
    tmp_path, law, gap_s, order, seed
):
    """The first few cannot hold the voltage alone. They may say so, but only while it is true."""
    rig = street(tmp_path, law, site_control={"mode": "shadow"}, time={"seed": seed})
    rig.run(20)

    for document in rig.documents[::order]:
        document["control"]["mode"] = "control"
        rig.reload(document)
        for _ in range(gap_s):
            rig.run(1)
            lately_pu = np.max([state.v_pu for state in rig.states[-70:]], axis=0)
            for site, v_pu in zip(rig.plant.sites, lately_pu, strict=True):
                codes = {alarm.code for alarm in rig.gateways[site.name].site.alarms()}
                assert codes <= (OF_THE_VOLTAGE if v_pu > 1.05 else set())
                assert rig.gateways[site.name].site.sensors.image.last.law
    rig.run(150)

    assert (rig.run(10).v_pu.max() < 1.052, rig.alarms()) == (True, "")


@pytest.mark.slow
@pytest.mark.parametrize("source_pu", [1.01, 1.02])
def test_noisy_meters_in_calm_control_are_no_oscillation(tmp_path, source_pu):
    rig = street(tmp_path, "neighbour", noise_pu=0.002)
    set_source(rig.plant, source_pu)

    assert rig.run(600).v_pu[100:].std(axis=0).max() < 0.003
    assert rig.alarms() == ""


@pytest.mark.slow
@pytest.mark.parametrize(("dead_time_s", "noise_pu"), [(8, 0.002), (15, 0.0005)])
def test_a_real_oscillation_is_caught_through_noise_and_behind_a_long_delay(
    tmp_path, dead_time_s, noise_pu
):
    slow = {"inverter": {"dead_time_s": dead_time_s}, "site_inverter": {"response_s": 1.0}}
    rig = street(tmp_path, "neighbour", noise_pu, **slow)
    set_source(rig.plant, 1.02)

    assert np.ptp(rig.run(300).v_pu[60:], axis=0).max() > 0.05
    assert "gain is down" in rig.alarms()


@pytest.mark.slow
def test_the_coordinators_caps_come_to_rest_in_steady_sun(tmp_path):
    rig = Rig(tmp_path, "coordinated", feeder=STREET)
    set_source(rig.plant, 1.03)

    curtailed_kw = rig.run(260).curtailed_kw[120:]

    assert curtailed_kw.max() > 2
    assert np.median(np.ptp(curtailed_kw[:, -12:], axis=0)) < 0.4
    assert rig.alarms() == ""
