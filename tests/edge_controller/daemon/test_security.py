"""TLS, logins and the ACL on a real Mosquitto, and messages that must not be heard."""

import asyncio
import json
import stat

import aiomqtt
import pytest

from edge_controller.base.cli import stop_if_cancelled
from edge_controller.mqtt import topics
from edge_controller.peers.message_filter import MessageFilter
from edge_controller.peers.messages import Message
from hil_rig.planning.certificates import Authority
from tests.support.files import CALM_PU, write_toml
from tests.support.gateway import gateway
from tests.support.processes import command

GROUP = "voltwarden/feeder-phase-1"
ASK = {"version": 1, "period_s": 1, "shadow": False, "absorb": 2, "inject": 0, "curtail_pu": 0}
STOP = json.dumps({"version": 1, "stop": True, "issued_ms": 1})
both_logins = pytest.mark.parametrize("login", ["password", "certificate"])


def ask(site, **more):
    return json.dumps(ASK | {"site": site} | more)


@both_logins
@pytest.mark.slow
async def test_a_site_can_speak_only_as_itself(start_pilot, login):
    pilot = await start_pilot(login=login, source_pu=CALM_PU)
    bench = pilot.bench
    async with gateway(pilot.site("h1")) as daemon, pilot.client("h2") as h2:
        await daemon.status(lambda status: status["law"])
        for _ in range(20):
            await h2.publish(f"{GROUP}/request/h3", ask("h3"))
            await h2.publish(f"{GROUP}/request/h2", ask("h3"))
            await h2.publish(topics.STOP_ALL, STOP, retain=True)
            await h2.publish(topics.stop_of("h1"), STOP, retain=True)
            await bench.steps(1)
        status = await daemon.status(lambda status: status["dropped_messages"]["malformed"] == 20)
        assert (status["peers"], status["mode"], bench.q_kvar()) == ({}, "control", 0)

        await h2.publish(f"{GROUP}/request/h2", ask("h2"))

        await daemon.status(lambda status: status["law"] == "neighbour" and "h2" in status["peers"])
        shown = daemon.log + json.dumps(await daemon.status()) + (await daemon.get("metrics"))[1]
    secret = pilot.folder / f"logins/h1.{'password' if login == 'password' else 'key'}"
    assert max(secret.read_text().splitlines(), key=len) not in shown
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("login", "wrong", "alarm"),
    [
        ("password", "password", "refuses the login"),
        ("password", "name", "refuses the login"),
        ("password", "broker", "certificate that does not fit"),
        ("certificate", "certificate", "may refuse our certificate"),
    ],
)
@pytest.mark.slow
async def test_a_wrong_credential_is_refused_and_local_control_goes_on(
    start_pilot, login, wrong, alarm
):
    pilot, stranger = await start_pilot(login=login), Authority()
    spoilt = {
        "password": {"logins/h2.password": "not-the-one"},
        "broker": {"ca.crt": stranger.certificate},
        "certificate": dict(
            zip(("logins/h2.crt", "logins/h2.key"), stranger.for_client("h2"), strict=True)
        ),
    }
    for name, text in spoilt.get(wrong, {}).items():
        (pilot.folder / name).write_text(text)
    changes = {"peers": {"username": "h1"}} if wrong == "name" else {}

    async with gateway(pilot.site("h2", **changes)) as daemon:
        status = await daemon.status(lambda status: status["alarms"] and status["law"])
        await pilot.bench.held()

    assert alarm in status["alarms"][0]
    assert status["law"] == "local"
    assert "not-the-one" not in daemon.log


@pytest.mark.slow
async def test_a_sites_login_cannot_stop_the_fleet_and_no_login_cannot_connect(start_pilot):
    pilot = await start_pilot()
    table = {"url": f"mqtts://127.0.0.1:{pilot.broker.port}", "ca_file": "ca.crt"}
    anonymous = write_toml(pilot.folder / "anonymous.toml", table)
    table |= {"username": "h1", "password_file": "logins/h1.password"}

    for path, named in (
        (write_toml(pilot.folder / "posing.toml", table), "Only the operator's login"),
        (anonymous, "may want a login"),
    ):
        done = await command("edge-controller", "stop", path, "--all")
        assert (done.returncode, named in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("peers", "named"),
    [
        ({"password": "hunter2"}, "Did you mean password_file"),
        ({"url": "mqtts://me:hunter2@127.0.0.1"}, "a host and a port, and nothing else"),
        ({"password_file": "absent"}, "absent"),
        ({"ca_file": "sun.csv"}, "Check ca_file"),
        ({"url": "mqtt://127.0.0.1", "ca_file": "sun.csv"}, "Write mqtts://"),
        ({"cert_file": "sun.csv"}, "both of cert_file and key_file"),
    ],
)
async def test_check_names_a_bad_credential_and_shows_no_secret(start_bench, peers, named):
    peers = {"url": "mqtts://127.0.0.1", "group": "a"} | peers
    path = (await start_bench()).site(site={"name": "h1"}, peers=peers)

    done = await command("edge-controller", "check", path)

    assert (done.returncode, named in done.stderr, "hunter2" in done.stderr) == (2, True, False)


@pytest.mark.slow
async def test_bad_messages_are_counted_and_a_flood_cannot_bury_a_stop(start_pilot):
    pilot = await start_pilot()
    async with gateway(pilot.site("h2")) as daemon, pilot.client("h1") as h1:
        await daemon.status(lambda status: status["law"])
        numbered = ask("h1", run="a", count=5, absorb=0)
        for payload in (ask("h1", padding="x" * 5000), b"\xff{", numbered, numbered):
            await h1.publish(f"{GROUP}/request/h1", payload)
        status = await daemon.status(lambda status: status["dropped_messages"]["replayed"])
        counts = {"oversized": 1, "malformed": 1, "replayed": 1, "flooding": 0, "retained": 0}
        assert status["dropped_messages"] == counts

        async def flood():
            for count in range(6, 10**6):
                await h1.publish(f"{GROUP}/request/h1", ask("h1", run="a", count=count, absorb=0))
                stop_if_cancelled()

        flooding = asyncio.create_task(flood())
        try:
            await daemon.logged("Messages are flooding in")
            await pilot.bench.held()
            answers = await pilot.order("stop", "--site=h2")
        finally:
            flooding.cancel()
            await asyncio.gather(flooding, return_exceptions=True)

        assert answers["h2"]["state"] == "stopped and released"
        assert (await daemon.status())["dropped_messages"]["flooding"] > 100


def test_a_replay_from_any_run_is_dropped_and_a_restart_is_not():
    screen = MessageFilter(period_s=1)

    def heard(**numbers):
        return bool(screen.take("request/a", ask("a", **numbers).encode(), False, Message, 0.0))

    assert [heard(), heard()] == [True, True]  # it does not number them
    assert [heard(run="x", count=n) for n in (7, 7, 6, 9)] == [True, False, False, True]
    assert [heard(run="y", count=0), heard(run="x", count=9), heard()] == [True, False, False]
    assert screen.dropped["replayed"] == 4


def test_one_senders_flood_does_not_use_up_anothers_allowance():
    screen = MessageFilter(period_s=1)
    for tick in range(5000):
        screen.take("request/a", ask("a").encode(), False, Message, tick / 1000)

    assert screen.flooded
    assert screen.dropped["flooding"] > 4800
    assert screen.take("request/b", ask("b").encode(), False, Message, 5.0)


@pytest.mark.slow
async def test_the_acl_lets_a_coordinator_and_its_sites_talk(start_pilot):
    pilot = await start_pilot(law="coordinated")
    paths = pilot.site("h1"), pilot.site("h2"), pilot.folder / "coordinator.toml"
    async with gateway(*paths) as daemon:
        await daemon.logged("h.: The law in force is coordinated", 2)
        await pilot.bench.held()
        with pytest.raises(aiomqtt.MqttError):
            async with aiomqtt.Client("127.0.0.1", pilot.broker.port, timeout=2):
                pass

        assert [*await pilot.order("stop", "--all")] == ["coordinator", "h1", "h2"]
