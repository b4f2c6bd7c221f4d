"""One cycle, from the devices' readings to their set-points."""

from edge_controller.control.signals import RELEASED
from tests.support.site import OneSite, site_file


def test_a_meter_gives_the_voltage_and_the_site_is_released_without_it():
    site = OneSite(site_file(meter={"url": "tcp://meter", "nominal_v": 240}))
    for _ in range(3):
        site.meter.reading = site.reading(1.045, rating=None)
        held = site.cycle(site.reading(0.9))
    assert held.q_var < -1000

    site.meter.reading = None

    assert site.run(11, 0.9)[-2:] == [held, RELEASED]


def test_every_inverter_answers_the_highest_voltage_and_a_silent_one_is_released_alone():
    site = OneSite(site_file(count=2))
    for _ in range(3):
        site.cycle(site.reading(1.0), site.reading(1.04))
    assert site.wires[0].set_point == site.wires[1].set_point
    assert site.wires[0].set_point.q_var < -500

    for _ in range(11):
        held = site.cycle(site.reading(1.04), None)

    assert (held.q_var < -2000, site.wires[1].set_point) == (True, RELEASED)
