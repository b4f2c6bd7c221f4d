"""The broker's faults, as an MQTT client meets them."""

import asyncio
import time
from contextlib import asynccontextmanager

import aiomqtt

from edge_controller.base.address import Endpoint
from edge_controller.mqtt import topics
from hil_rig.benches.live.relay import Relay
from sim_plant.faults.kinds import Fault
from tests.support.files import make_plant


@asynccontextmanager
async def faulty(folder, mosquitto, **keys):
    plant = make_plant(folder)
    plant.faults.add(Fault(**keys), "test")
    plant.step(0)
    async with Relay(Endpoint("127.0.0.1", mosquitto.port), plant).serving() as at:
        yield at


async def test_only_the_stop_topics_are_refused_and_they_stay_unheard(tmp_path, mosquitto):
    wanted = [topics.STOP_ALL, topics.ROLL_CALL, topics.stop_of("h1")]
    async with faulty(tmp_path, mosquitto, kind="broker-refusal") as at, aiomqtt.Client(*at) as c:
        codes = await c.subscribe([(topic, 1) for topic in wanted])
        for topic in wanted:
            await c.publish(topic, "x")
        heard = await asyncio.wait_for(anext(c.messages), 10)

    assert [code.value for code in codes] == [0x80, 1, 0x80]
    assert heard.topic.value == topics.ROLL_CALL


async def test_connack_comes_late(tmp_path, mosquitto):
    async with faulty(tmp_path, mosquitto, kind="broker-slow", delay_s=0.5) as at:
        began_s = time.monotonic()
        async with aiomqtt.Client(*at):
            assert time.monotonic() - began_s >= 0.5
