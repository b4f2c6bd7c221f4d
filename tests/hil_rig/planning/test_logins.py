"""Revoking, rotating, renewing and moving, as a real Mosquitto takes them."""

import asyncio
import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from datetime import timedelta

import aiomqtt
import pytest

from edge_controller.fleet.operator_file import USERNAME, load_operator
from edge_controller.mqtt import topics
from edge_controller.mqtt.client import client_for
from edge_controller.site.loading import load_sites
from hil_rig.planning import certificates
from hil_rig.planning.desk_files import OPERATOR
from tests.support.gateway import gateway
from tests.support.mosquitto import Mosquitto
from tests.support.plans import Plans
from tests.support.processes import command, eventually, free_port, until

STATUS = "voltwarden/feeder-phase-1/status/h2"
pytestmark = pytest.mark.slow
both_logins = pytest.mark.parametrize("login", ["password", "certificate"])


class Running(Plans):
    """`stolen` is a copy of the folder as it was when the broker started."""

    async def start(self, login, released=False):
        broker = f"--broker=mqtts://127.0.0.1:{(port := free_port())}"
        self.first(broker, "--login", login, *["--remote"] * (not released))
        if released:
            self.as_first_released()
        self.stolen = shutil.copytree(self.out, self.out.with_name("stolen"))
        self.broker = Mosquitto(self.out.parent, (port, self.out / "broker/mosquitto.conf"))
        await self.broker.start()

    async def update(self, *arguments):
        """And do to the broker what it says, and no more."""
        said = self.run("--update", *arguments)
        if "restart it" in said:
            await self.broker.stop()
            await self.broker.start()
        elif "send it SIGHUP" in said:
            self.broker.process.send_signal(signal.SIGHUP)
        return said

    def settings(self, name, folder=None):
        if name == USERNAME:
            return load_operator(str((folder or self.out) / OPERATOR))
        return load_sites([(folder or self.out) / f"{name}.toml"])[0].peers

    def client(self, name, folder=None):
        return client_for(self.settings(name, folder), name)

    async def lets_in(self, name, folder=None):
        with suppress(aiomqtt.MqttError):
            async with self.client(name, folder):
                return True
        return False

    async def hears(self, client):
        """Whether a roll call reaches a client that has subscribed to it."""
        async with self.client(USERNAME) as operator:
            await operator.publish(topics.ROLL_CALL, b"", qos=1)
        with suppress(aiomqtt.MqttError):
            await client.subscribe("nothing")  # the broker answers in order
            return bool(len(client.messages) and await anext(client.messages))
        return False


@pytest.fixture
async def pilot(tmp_path):
    yield (running := Running(tmp_path))
    if hasattr(running, "broker"):
        await running.broker.stop()


@both_logins
@pytest.mark.parametrize("verb", ["--revoke", "--rotate"])
async def test_a_stolen_gateway_loses_its_connection_and_gets_no_other(pilot, login, verb):
    await pilot.start(login)
    with suppress(aiomqtt.MqttError):  # from hanging up on a connection that is gone
        async with pilot.client("h2", pilot.stolen) as thief:
            await thief.subscribe(topics.ROLL_CALL)
            assert await pilot.hears(thief)

            await pilot.update(verb, "h2")

            await eventually(lambda: pilot.hears(thief), lambda heard: not heard)
            done = True
            await thief.publish(STATUS, b"stolen", qos=1, retain=True)
    assert done
    async with pilot.client(USERNAME) as operator:
        await operator.subscribe(STATUS)
        await operator.subscribe("nothing")  # the broker answers in order
        assert len(operator.messages) == 0
    assert await pilot.lets_in("h1", pilot.stolen)
    assert not await pilot.lets_in("h2", pilot.stolen)
    assert verb == "--revoke" or await pilot.lets_in("h2")


async def test_sighup_is_not_enough_for_a_rotated_certificate_which_is_why_it_says_restart(pilot):
    await pilot.start("certificate")
    async with pilot.client("h2", pilot.stolen) as thief:
        await thief.subscribe(topics.ROLL_CALL)

        assert "SIGHUP is not enough" in pilot.run("--update", "--rotate=h2")
        pilot.broker.process.send_signal(signal.SIGHUP)

        await eventually(lambda: pilot.lets_in("h2", pilot.stolen), lambda let_in: not let_in)
        assert await pilot.hears(thief)


@both_logins
async def test_the_operator_the_broker_and_the_authority_can_each_get_new_keys(pilot, login):
    await pilot.start(login)

    await pilot.update("--rotate=@operator")
    await eventually(lambda: pilot.lets_in(USERNAME), bool)
    assert not await pilot.lets_in(USERNAME, pilot.stolen)

    assert "No gateway needs" in await pilot.update("--rotate=@broker")
    assert await pilot.lets_in("h1", pilot.stolen)

    assert "Need a new bundle: h1, h2, h3." in await pilot.update("--rotate=@authority")
    assert [await pilot.lets_in("h1", at) for at in (pilot.out, pilot.stolen)] == [True, False]


@both_logins
async def test_a_released_broker_gains_the_desks_topics_and_only_the_operator_writes_there(
    pilot, login
):
    await pilot.start(login, released=True)

    await pilot.update("--revoke=h3")

    await eventually(lambda: pilot.lets_in("h3", pilot.stolen), lambda let_in: not let_in)
    async with pilot.client("h1", pilot.stolen) as h1, pilot.client(USERNAME) as operator:
        await h1.subscribe(f"{topics.OPERATOR}/#")
        for topic in (topics.change_of("h1"), topics.ask_minutes_of("h1"), topics.STOP_ALL):
            await h1.publish(topic, b"posing", qos=1)
        await operator.publish(topics.change_of("h2"), b"another's", qos=1)
        await operator.publish(topics.change_of("h1"), b"x" * 16_000, qos=1)
        assert (await asyncio.wait_for(anext(h1.messages), 30)).payload == b"x" * 16_000


async def test_the_alarm_stands_until_a_renewal_in_which_old_and_new_both_work(pilot, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "LASTS", timedelta(days=30))
        patch.setattr(certificates, "AUTHORITY_LASTS", timedelta(days=30))
        await pilot.start("certificate")
    pilot.edit("h1.toml", "[site]", '[status]\nlisten = ":0"\n\n[site]')
    pilot.edit("h1.toml", "10.0.0.9", f"127.0.0.1:{free_port()}")

    def expiring(status):
        return sorted(text.split(" expires")[0] for text in status["alarms"] if "expires" in text)

    async with gateway(pilot.out / "h1.toml") as daemon:
        status = await daemon.status(lambda status: len(expiring(status)) == 3)
        whose = ("the authority", "the broker", "this login")
        assert expiring(status) == [f"The certificate of {name}" for name in whose]
        done = await command("edge-controller", "resume", pilot.out / OPERATOR, "--site=h1")
        assert (done.returncode, done.stderr.count(" expires on ")) == (0, 3)

        await pilot.update("--renew")

        await daemon.status(lambda status: not expiring(status))
    assert await pilot.lets_in("h2", pilot.stolen)
    await pilot.update("--rotate=h2")
    assert [await pilot.lets_in("h2", at) for at in (pilot.out, pilot.stolen)] == [True, False]


@both_logins
async def test_a_moved_broker_starts_by_its_script_and_after_an_update_by_its_file(pilot, login):
    await pilot.start(login)
    await pilot.broker.stop()
    pilot.out = pilot.out.rename(pilot.out.with_name("Elm Street & co"))
    broker = pilot.broker
    broker.process = await asyncio.create_subprocess_exec(
        "sh", pilot.out / "broker/start.sh", stderr=subprocess.DEVNULL, cwd=os.sep
    )
    await eventually(lambda: pilot.lets_in("h1"), bool)
    broker.process.terminate()
    await until((pilot.out / "broker/mosquitto.db").exists)
    await broker.stop()

    pilot.run("--update")

    pilot.broker = Mosquitto(pilot.stolen, (broker.port, pilot.out / "broker/mosquitto.conf"))
    await pilot.broker.start()
    assert await pilot.lets_in("h1")


async def test_the_desk_sends_the_plan_of_an_update_to_a_gateway_that_keeps_its_old_file(pilot):
    await pilot.start("password")
    here = pilot.stolen / "h1.toml"
    here.write_text(here.read_text().replace("10.0.0.9", f"127.0.0.1:{free_port()}"))
    async with gateway(here):
        said = await pilot.update(pilot.scenario, "--revoke=h2", "--revoke=h3")
        assert "Need only the new plan: h1." in said
        [told] = re.findall("edge-controller (set .*)", said)

        done = await command("edge-controller", *told.split())

    assert done.returncode == 0, done.stdout + done.stderr
    assert load_sites([here])[0].plan == pilot.site("h1")["plan"]
    assert "h2" in here.read_text()
