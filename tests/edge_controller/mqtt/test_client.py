"""What we mend in aiomqtt."""

import asyncio
import socket

from edge_controller.mqtt.client import client_for
from edge_controller.site.broker_table import BrokerSettings


async def test_a_socket_that_closes_before_it_is_watched_leaves_no_error():
    loop, errors = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: errors.append(context))
    paho = client_for(BrokerSettings(url="mqtt://unused"), "h0")._client

    with socket.socket() as closing:  # as when a broker refuses our certificate
        paho.on_socket_register_write(paho, None, closing)
    await asyncio.sleep(0)

    assert errors == []
