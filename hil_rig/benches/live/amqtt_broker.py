"""The embedded broker. It has its own process, so that its work never delays the plant."""

import asyncio
import sys

from amqtt.broker import Broker


async def serve(address: str) -> None:
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    config = {"listeners": {"default": {"type": "tcp", "bind": address}}, "plugins": anonymous}
    await Broker(config).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
