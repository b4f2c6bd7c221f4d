"""From a law's set-point to an inverter's: capability, ramp, dead band and shadow."""

from dataclasses import replace

import pytest

from edge_controller.control.signals import RELEASED
from edge_controller.limits.capability import Capability
from edge_controller.limits.dead_band import DeadBand
from edge_controller.limits.ramp import Ramp
from edge_controller.limits.shadow import Shadow
from tests.support.limit import image_of, pair, through
from tests.support.site import RATING


def written(image, *wanted, var_pu=0.4, curtail_pu=1.0, ramp=10.0, band=0.0, **fields):
    limits = [Capability(var_pu, curtail_pu), Ramp(ramp, period_s=0.5), DeadBand(band)]
    return pytest.approx(pair(through(limits, image, *wanted, **fields)))


def rated(**changes):
    return image_of(reading={"rating": replace(RATING, **changes)})


@pytest.mark.parametrize(
    ("image", "wanted", "bounds", "expected"),
    [
        (image_of(), (-1, 0.6), {}, (-4000, 6000)),
        (image_of(), (0.5, 1), {}, (2000, None)),
        (image_of(), (-1, 0), {"var_pu": 0.6}, (-5000, 0)),
        (image_of(), (0, 0.1), {"curtail_pu": 0.3}, (0, 7000)),
        (image_of(), (-1, 0.5), {"var_pu": 0}, (None, 5000)),
        (image_of(), (-1, 0.5), {"curtail_pu": 0}, (-4000, None)),
        (rated(var_inject_max=1000), (0.5, 1), {}, (500, None)),
        (rated(var_inject_max=0), (-0.5, 1), {}, (-2000, None)),
        (rated(var_absorb_max=1000), (-0.5, 1), {}, (-500, None)),
        (rated(var_absorb_max=0, var_inject_max=0), (-1, 1), {}, (None, None)),
        (rated(lowest_cap_pu=0.1), (0, 0), {}, (0, 1000)),
        (rated(lowest_cap_pu=1), (0, 0), {}, (0, None)),
        (rated(w_max=5000), (-1, 0.5), {}, (-4000, 2500)),
        (image_of(vars_allowed=False), (-1, 0.5), {}, (None, 5000)),
    ],
)
def test_a_set_point_keeps_to_the_rating_and_the_sites_bounds(image, wanted, bounds, expected):
    assert written(image, *wanted, **bounds) == expected


def test_each_inverter_gets_the_same_share_of_its_own_rating():
    image, small = image_of(), rated(w_max=2000, va_max=2500)
    image.inverters += image_of(reading={"rating": None}).inverters + small.inverters

    decision = through([Capability(0.4, 1), Ramp(10, 1), DeadBand(0)], image, -0.5, 0.5)

    assert [pair(decision, k) for k in range(3)] == [(-2000, 5000), (None, None), (-500, 1000)]


def test_a_set_point_stays_while_the_law_is_held_or_a_reading_is_doubted():
    doubted = image_of(held=(-100, 9000))
    doubted.inverters[0].doubted = True

    assert written(image_of(held=(-100, 9000)), -1, 0.5, acts=False) == (-100, 9000)
    assert written(doubted, -1, 0.5) == (-100, 9000)
    doubted.inverters += image_of().inverters
    decision = through([Capability(0.4, 1), Ramp(10, 1), DeadBand(0)], doubted, -1, 0.5)
    assert pair(decision, 1) == (-4000, 5000)


def test_an_inverter_is_released_with_no_law_or_no_reading():
    unread = image_of(held=(-100, 9000))
    unread.inverters[0].reading = None

    assert written(image_of(held=(-100, 9000)), -1, 0.5, law=None) == (None, None)
    assert written(unread, -1, 0.5) == (None, None)


def test_reversed_vars_are_released_and_the_cap_goes_on():
    image = image_of(held=(-100, None))
    image.inverters[0].vars_reversed = True

    assert written(image, -1, 0.5) == (None, 5000)


@pytest.mark.parametrize(
    ("held", "p_w", "wanted", "expected"),
    [
        ((None, None), 10_000, (-1, 0), (-500, 9500)),
        ((None, None), 10_000, (1, 1), (500, None)),
        ((-2000, 5000), 5000, (-1, 0), (-2500, 4500)),
        ((-2000, 5000), 5000, (1, 1), (-1500, 5500)),
        ((-2000, 5000), 5000, (-0.55, 0.52), (-2200, 5200)),
        ((0, None), 6000, (0, 0), (0, 5500)),  # a cap above the output moves nothing
        ((0, 5000), 9000, (0, 0), (0, 4500)),  # the inverter has yet to follow
        ((0, 5000), 1000, (0, 1), (0, 5500)),
        ((0, 9800), 9800, (0, 1), (0, None)),
    ],
)
def test_neither_vars_nor_watts_move_faster_than_the_ramp(held, p_w, wanted, expected):
    assert written(image_of(p_w=p_w, held=held), *wanted, ramp=0.1) == expected


@pytest.mark.parametrize(
    ("held", "wanted", "expected"),
    [
        ((-2000, 5000), (-0.52, 0.508), (-2000, 5000)),
        ((-2000, 5000), (-0.48, 0.492), (-2000, 5000)),
        ((-2000, 5000), (-0.53, 0.508), (-2120, 5000)),
        ((-2000, 5000), (-0.52, 0.488), (-2000, 4880)),
        ((-3950, 2050), (-1, 0.2), (-4000, 2000)),  # it comes to rest on a bound
        ((3950, 9950), (0.99, 0.996), (4000, None)),
        ((-60, None), (-0.01, 0.994), (0, None)),
        ((-90, 9900), (-0.015, 0.994), (-90, 9900)),
    ],
)
def test_a_change_within_the_dead_band_is_not_made(held, wanted, expected):
    assert written(image_of(held=held), *wanted, band=0.01, curtail_pu=0.8) == expected


def test_the_dead_band_does_not_jump_the_ramp_or_stall_a_slow_one():
    assert written(image_of(held=(-2000, 5000)), 0, 1, band=0.01, ramp=0.01) == (-1950, 5050)


@pytest.mark.parametrize(("wanted", "share"), [(-1, -0.125), (1, 0.5), (0, 0)])
def test_the_image_has_the_share_that_the_ramp_let_through(wanted, share):
    image = rated(var_inject_max=1000)

    written(image, wanted, 1, ramp=0.1)

    assert image.inverters[0].var_share == pytest.approx(share)


def test_shadow_decides_and_writes_nothing():
    limits = [Capability(0.4, 1), Ramp(10, 1), DeadBand(0), Shadow()]

    decision = through(limits, image_of(), -1, 0.5, targets={"tap": 3})

    assert pair(decision) == (-4000, 5000)
    assert (decision.written, decision.targets) == ([RELEASED], {})
