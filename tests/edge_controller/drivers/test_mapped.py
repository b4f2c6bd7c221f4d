"""The makers' own maps against the simulator, judged by what the inverter then does."""

import random
from contextlib import ExitStack

import pytest

from edge_controller.control.signals import State
from edge_controller.drivers.modbus.unit import RefusedError
from sim_plant.modbus.protocol import RefusalError
from tests.support.files import CALM_PU, make_plant, set_sun
from tests.support.mapped import RATED_W, Roof

BUDGET = {"max_writes_per_day": 1000, "command_sign": 1}
KEYS = {"solaredge": {}, "huawei": BUDGET, "sungrow": BUDGET}
each_maker = pytest.mark.parametrize("maker", KEYS)
in_flash = pytest.mark.parametrize("maker", ["huawei", "sungrow"])
DAY_S = 86400


def near(value_pu):
    return pytest.approx(value_pu, abs=0.007)


def rival(maker, twin):
    """Another master, in our register or in another. SolarEdge's usual one is the other."""
    return {"rival_uses_twin": twin != (maker == "solaredge"), "timer_s": 3600}


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        async def start(vendor, quirks=None, **keys):
            keys = KEYS[vendor.partition("-")[0]] | keys
            keys = {key: value for key, value in keys.items() if value is not None}
            return await stack.enter_context(Roof(tmp_path, vendor, quirks, **keys).clock()).start()

        yield start


@each_maker
@pytest.mark.parametrize(
    ("wiring", "keys", "phases"),
    [
        ("single", {}, 1),
        ("four-wire", {}, 3),
        ("three-wire", {"voltage": "line-to-line", "nominal_v": 240 * 3**0.5}, 3),
    ],
)
async def test_it_is_recognised_and_read_with_no_write(start, maker, wiring, keys, phases):
    roof = await start(maker, {"wiring": wiring}, **keys)

    reading, state = await roof.cycles(3), roof.plant.state

    assert reading.voltages_pu == pytest.approx([state.v_pu[0]] * phases, abs=0.003)
    assert reading.p_w == pytest.approx(1000 * state.p_kw[0], rel=0.005)
    assert (reading.frequency_hz, reading.rating.w_max) == (60, RATED_W)
    assert (reading.state, reading.battery, roof.inverter.write_requests) == (
        State.RUNNING,
        None,
        0,
    )
    set_sun(roof.plant, 0.0)
    assert (await roof.cycles(2)).state is State.ASLEEP


@each_maker
async def test_it_takes_a_cap_and_vars_and_is_left_as_it_was_found(start, maker):
    roof = await start(maker)

    reading = await roof.cycles(4, cap_pu=0.6, q_pu=-0.3)

    assert (roof.cap_pu, roof.q_pu) == (near(0.6), near(-0.3))
    assert reading.q_var == pytest.approx(-0.3 * RATED_W, rel=0.03)
    await roof.link.release()
    assert (roof.inverter.changed_points(), roof.inverter.set_up_writes) == ([], {})
    assert (roof.inverter.write_requests, list(roof.folder.glob("held-*"))) == (4, [])


@each_maker
async def test_an_idle_law_writes_nothing(start, maker):
    roof = await start(maker)
    await roof.cycles(5, cap_pu=1.0, q_pu=0.0)
    await roof.link.release()

    assert roof.inverter.write_requests == 0


async def test_solaredge_is_kept_alive_by_its_own_time_out_and_lapses_without_us(start):
    roof = await start("solaredge", {"timer_s": 9})
    for _ in range(30):
        await roof.cycles(cap_pu=0.5, q_pu=-0.2)
        assert roof.plant.inverters.cap.remaining_s[0] > 5.5
    assert (roof.inverter.flash_writes, roof.codes) == (0, [])

    for _ in range(10):
        roof.wait(1)

    assert (roof.cap_pu, roof.q_pu) == (1, 0)


@pytest.mark.parametrize(("sign", "refused_pu"), [(None, 0.3), (1, -0.3)])
async def test_solaredge_is_never_written_a_negative_share(start, sign, refused_pu):
    roof = await start("solaredge", command_sign=sign)

    rating = (await roof.cycles(2, q_pu=refused_pu)).rating

    assert roof.inverter.write_requests == 0
    assert (rating.var_inject_max > 0, rating.var_absorb_max > 0) == (bool(sign), not sign)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({0xF300: 0}, "0xF300 holds 0"),
        ({0xF104: 3}, "0xF104 holds 3"),
        ({0xF312: 50}, "0xF312 holds 50"),
        ({0xF31A: 5}, "0xF31A holds 5"),
        ({0xF310: 0}, "0xF310 holds 0"),
        ({0xF310: 2}, "three periods"),
    ],
)
async def test_solaredge_is_only_read_until_it_is_set_up(start, settings, words):
    roof = await start("solaredge", {"settings": settings})

    await roof.cycles(3, cap_pu=0.5, q_pu=-0.2)

    ((code, text),) = roof.link.alarms("It", writes=True)
    assert (code, words in text, roof.inverter.write_requests) == ("set-up-missing", True, 0)


async def test_a_set_up_that_is_undone_later_ends_the_steering(start):
    roof = await start("solaredge")
    await roof.cycles(2, cap_pu=0.5)
    roof.inverter.write(0xF309, [0], 6)

    await roof.cycles(12, cap_pu=0.5)

    assert (roof.cap_pu, roof.codes) == (1, ["set-up-missing"])


@pytest.mark.parametrize("refusal", [2, None], ids=["exception", "silence"])
async def test_a_solaredge_without_the_block_is_still_read(start, refusal):
    roof = await start("solaredge")
    read = roof.inverter.read

    def only_sunspec(address, count):
        if address > 0xE000:
            raise RefusalError(refusal)
        return read(address, count)

    roof.inverter.read = only_sunspec
    await roof.start()

    assert (await roof.cycles(2, cap_pu=0.5)).p_w > 7000
    assert (roof.codes, roof.inverter.write_requests) == (["monitor-only"], 0)


@in_flash
@pytest.mark.parametrize("budget", [None, 0, 3])
async def test_flash_is_not_written_without_a_budget(start, maker, budget):
    roof = await start(maker, max_writes_per_day=budget)

    reading = await roof.cycles(3, cap_pu=0.5, q_pu=-0.2)
    await roof.link.release()

    assert (roof.inverter.write_requests, roof.codes) == (0, ["no-write-budget"])
    assert (reading.rating.lowest_cap_pu, reading.rating.var_absorb_max) == (1, 0)


@in_flash
async def test_vars_wait_for_their_sign_and_the_cap_does_not(start, maker):
    roof = await start(maker, {"command_sign": -1}, command_sign=None)

    await roof.cycles(2, cap_pu=0.5, q_pu=-0.2)
    assert (roof.cap_pu, roof.q_pu) == (near(0.5), 0)
    assert roof.codes == ["no-revert-timer", "var-sign-unproven"]

    await (await roof.start(command_sign=-1)).cycles(2, q_pu=-0.2)
    assert roof.q_pu == near(-0.2)


@in_flash
async def test_an_unchanged_value_is_never_written_again(start, maker):
    roof = await start(maker)

    for _ in range(3):
        await roof.cycles(10, cap_pu=0.5, q_pu=-0.2, each_s=600)
        roof.link = await roof.connector.connect()

    assert roof.inverter.flash_writes == 2


@in_flash
async def test_the_budget_outlasts_restarts_and_leaves_enough_to_release(start, maker):
    roof = await start(maker, max_writes_per_day=10)
    for k in range(12):
        await (await roof.start()).cycles(cap_pu=0.3 + k / 50, q_pu=-0.1 - k / 50)
    assert (roof.inverter.write_requests, roof.cap_pu < 0.5, roof.q_pu < 0) == (7, True, True)
    assert "writes-spent" in roof.codes

    await roof.cycles(2)
    assert (roof.inverter.write_requests, roof.inverter.changed_points()) == (9, [])

    await (await roof.start()).cycles(cap_pu=0.5, each_s=DAY_S - 60)
    assert roof.cap_pu == 1
    await roof.cycles(cap_pu=0.5, each_s=120)
    assert roof.cap_pu == near(0.5)


async def test_a_clock_that_is_set_back_does_not_renew_the_budget(start):
    roof = await start("huawei", max_writes_per_day=5)
    roof.ahead_s = 10 * DAY_S
    await roof.cycles(cap_pu=0.5, q_pu=-0.2)
    roof.ahead_s = 0

    assert (await (await roof.start()).cycles(cap_pu=0.5, q_pu=-0.2)).allowance.left == 3


@pytest.mark.parametrize("damage", ["{", '{"version": 1, "entries": {"noon": 1}}'])
async def test_a_budget_that_cannot_be_read_allows_only_the_release(start, damage):
    roof = await start("huawei")
    await roof.cycles(cap_pu=0.5)
    next(roof.folder.glob("writes-*")).write_text(damage)

    await (await roof.start()).cycles(2, cap_pu=0.4)
    assert (roof.cap_pu, "cannot be counted" in str(roof.link.problems())) == (near(0.5), True)
    await roof.cycles()
    assert roof.cap_pu == 1


@each_maker
async def test_no_cap_is_written_that_cannot_be_noted_first(start, maker, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    roof = await start(maker)
    monkeypatch.setattr("edge_controller.base.disk.replace", full)

    await roof.cycles(8, cap_pu=0.5, q_pu=-0.2)

    assert (roof.cap_pu, roof.q_pu) == (1, near(-0.2 if maker == "solaredge" else 0))
    assert "No space" in str(roof.link.problems())


async def test_huawei_that_wants_a_login_is_written_to_once_and_then_only_read(start):
    roof = await start("huawei", {"needs_login": True})

    reading = await roof.cycles(30, cap_pu=0.5, each_s=60)

    assert (roof.inverter.write_requests, reading.rating.lowest_cap_pu) == (1, 1)
    assert "installer's login" in str(roof.link.problems())


@in_flash
@pytest.mark.parametrize("refusal", [4, 0], ids=["refused", "dropped"])
async def test_a_device_that_takes_no_write_does_not_eat_the_budget(start, maker, refusal):
    roof, tries = await start(maker), []

    def write(*request):
        tries.append(request)
        if refusal:
            raise RefusalError(refusal)

    roof.inverter.write = write
    await roof.cycles(120, cap_pu=0.5, each_s=30)

    assert 2 <= len(tries) <= 8
    assert roof.link.problems()


async def test_huawei_is_written_again_only_once_its_time_out_has_ended_the_cap(start):
    roof = await start("huawei", {"settings": {42019: 3600}})

    await roof.cycles(50, cap_pu=0.5, each_s=600)

    assert (roof.cap_pu, roof.inverter.write_requests) == (near(0.5), 9)
    assert roof.codes == ["no-revert-timer"]


async def test_sungrow_as_delivered_gets_its_switch_set_and_put_back_and_no_vars(start):
    roof = await start("sungrow-as-delivered", {"settings": {5007: 200}})
    assert (await roof.cycles(2)).ceiling_w is None

    await roof.cycles(20, cap_pu=0.5, q_pu=-0.2)
    assert (roof.cap_pu, roof.inverter.write_requests) == (near(0.5), 2)
    assert "set-up-missing" in roof.codes
    await roof.cycles(20)
    assert roof.cap_pu == 1

    await (await roof.start()).link.release()
    assert (roof.inverter.value("limit_switch"), roof.inverter.set_up_writes) == (0x55, {})


@pytest.mark.parametrize(
    ("maker", "settings"),
    [("huawei", {40122: 950}), ("huawei", {40123: 100}), ("sungrow", {5036: 100})],
)
async def test_vars_that_another_has_set_are_left_alone(start, maker, settings):
    roof = await start(maker, {"settings": settings})

    await roof.cycles(3, q_pu=-0.3)
    await roof.link.release()

    assert (roof.inverter.write_requests, "var-mode-conflict" in roof.codes) == (0, True)


@each_maker
@pytest.mark.parametrize("twin", [False, True], ids=["same register", "twin"])
async def test_another_masters_limit_is_a_ceiling(start, maker, twin):
    roof, caps = await start(maker, rival(maker, twin)), []
    roof.inverter.take_limit(0.7)
    roof.wire.after_write = lambda: caps.append(roof.cap_pu)

    await roof.cycles(12)
    reading = await roof.cycles(3, cap_pu=0.8)
    assert (caps, reading.ceiling_w) == ([], pytest.approx(0.7 * RATED_W))
    await roof.cycles(4, cap_pu=0.4)
    assert roof.cap_pu == near(0.4)
    await (await roof.start()).link.release()
    assert max(caps) == roof.cap_pu == near(0.7)

    roof.inverter.take_limit(None)
    await (await roof.start()).cycles(4)
    assert (roof.cap_pu, roof.inverter.changed_points()) == (1, [])


@in_flash
@pytest.mark.parametrize("twin", [False, True], ids=["same register", "twin"])
async def test_release_all_clears_every_masters_limit(start, maker, twin):
    roof = await start(maker, rival(maker, twin))
    roof.inverter.take_limit(0.7)
    await roof.cycles(4, cap_pu=0.4)

    await (await roof.start()).link.release(everything=True)

    assert (roof.inverter.changed_points(), list(roof.folder.glob("held-*"))) == ([], [])


@each_maker
async def test_a_master_that_keeps_lifting_is_given_way_to(start, maker):
    roof = await start(maker, rival(maker, twin=False))
    for _ in range(3):
        await roof.cycles(5, cap_pu=0.5)
        roof.inverter.take_limit(None)
    await roof.cycles(5, cap_pu=0.5)
    assert roof.cap_pu == near(0.5)

    roof.inverter.take_limit(None)
    await roof.cycles(5, cap_pu=0.5)

    assert (roof.cap_pu, "other-master" in roof.codes) == (1, True)


async def test_a_limit_that_the_output_disproves_is_never_put_back(start):
    roof = await start("huawei")
    roof.inverter.holding.put(40120, "u16", 0)  # shown, and not in force

    await roof.cycles(60)
    await roof.cycles(4, cap_pu=0.5)
    assert roof.cap_pu == near(0.5)
    await (await roof.start()).link.release()

    assert roof.cap_pu == 1


@pytest.mark.parametrize("rounds", [False, True])
async def test_a_device_that_shows_our_cap_in_each_twin_is_still_released(start, rounds):
    roof = await start("huawei")
    bank = roof.inverter.holding

    def mirror():
        watts = bank.get(40126, "u32")
        bank.put(40120, "u16", watts / 100)
        bank.put(40125, "i16", 1000 * watts / RATED_W)
        bank.put(40126, "u32", round(watts, -2) if rounds else watts)

    roof.wire.after_write = mirror
    for cap_pu in (0.5, 0.3, 0.6):
        await roof.cycles(5, cap_pu=cap_pu)
    assert (roof.cap_pu, roof.inverter.write_requests) == (near(0.6), 3)

    await (await roof.start()).link.release()
    assert roof.cap_pu == 1


@each_maker
async def test_a_cap_that_a_crash_left_is_known_for_ours(start, maker):
    roof = await start(maker)
    roof.wire.loses_replies = 1
    await roof.cycles(cap_pu=0.5)

    await roof.start()
    reading = roof.link.see(await roof.link.read())

    assert (reading.own_cap_w, reading.ceiling_w) == (pytest.approx(4000, abs=20), None)
    await roof.cycles()
    assert roof.cap_pu == 1


async def test_a_release_that_fails_says_so_and_keeps_to_the_budget(start):
    roof = await start("huawei", max_writes_per_day=5)
    await roof.cycles(2, cap_pu=0.5, q_pu=-0.2)
    roof.inverter.vendor = type(roof.inverter.vendor)(needs_login=True)

    with pytest.raises(RefusedError):
        await roof.link.release()

    assert (roof.inverter.write_requests, len(list(roof.folder.glob("held-*")))) == (5, 1)


@pytest.mark.parametrize("everything", [False, True])
async def test_a_release_that_cannot_see_our_cap_is_no_success(start, everything):
    roof = await start("huawei")
    await roof.cycles(2, cap_pu=0.5)
    read = roof.inverter.read

    def failing(address, count):
        if address <= 40126 < address + count:
            raise RefusalError(4)
        return read(address, count)

    roof.inverter.read = failing
    with pytest.raises(RefusedError, match="does not show"):
        await (await roof.start()).link.release(everything)

    del roof.inverter.read
    await (await roof.start()).link.release()
    assert roof.cap_pu == 1


@each_maker
async def test_a_battery_is_shown(start, maker):
    roof = await start(maker, {"battery": True})

    battery = (await roof.cycles(2, cap_pu=0.5)).battery

    assert (battery.discharging, battery.capacity_wh) == (True, RATED_W)
    assert ("monitor-only" in roof.codes) == (maker == "sungrow")  # an SH


@pytest.mark.slow
@each_maker
@pytest.mark.parametrize("twin", [False, True], ids=["same register", "twin"])
async def test_whatever_happens_no_limit_is_lifted_and_nothing_is_left(tmp_path, maker, twin):
    plant = make_plant(tmp_path, source_pu=CALM_PU, inverter={"lag_s": 0.1})
    for seed in range(6):
        folder, draw = tmp_path / str(seed), random.Random(seed)
        folder.mkdir()
        keys = KEYS[maker] | ({"max_writes_per_day": 14} if KEYS[maker] else {})
        with Roof(folder, maker, rival(maker, twin), plant, **keys).clock() as roof:
            await play(await roof.start(), draw)


async def play(roof, draw):
    theirs_pu, lifted = 1.0, []
    roof.wire.after_write = lambda: lifted.append(roof.cap_pu > theirs_pu + 1e-9)
    for _ in range(25):
        act = draw.choice(["steer", "steer", "idle", "rival", "crash", "lose"])
        if act == "rival":
            theirs_pu = draw.choice([0.3, 0.5, 0.7, 1.0])
            roof.inverter.take_limit(theirs_pu)
        elif act == "crash":
            await roof.start()
        elif act == "lose":
            roof.wire.loses_replies = 1
        else:
            wanted = (draw.uniform(0.1, 1), draw.uniform(-0.4, 0)) if act == "steer" else ()
            await roof.cycles(draw.randint(1, 3), *wanted, each_s=draw.choice([1, 20]))
    await roof.link.release()

    assert not any(lifted)
    assert (roof.cap_pu, roof.q_pu) == (near(theirs_pu), 0)
    assert roof.inverter.flash_writes <= 14
