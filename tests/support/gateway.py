"""A daemon in its own process, with its log and its status page at hand."""

import asyncio
import json
import re
import signal
from contextlib import asynccontextmanager

from tests.support.processes import eventually, get, started, until

STATUS = {"listen": ":0"}


class Gateway:
    def __init__(self, process):
        self.process, self.log = process, ""

    async def logged(self, pattern, count=1):
        await until(lambda: len(re.findall(pattern, self.log)) >= count)
        return re.findall(pattern, self.log)[-1]

    async def get(self, route, method="GET"):
        return await get(await self.url() + route, method)

    async def url(self):
        return await self.logged(r"(http://\S+/)\.")

    async def status(self, holds=lambda status: status["cycles"]):
        async def ask():
            return json.loads((await self.get("api/status"))[1])

        return await eventually(ask, holds)

    async def reload(self):
        count = len(re.findall("[Rr]eloaded", self.log))
        self.process.send_signal(signal.SIGHUP)
        await self.logged("[Rr]eloaded", count + 1)

    async def stop(self):
        self.process.terminate()
        return await self.process.wait()

    async def follow(self):
        async for line in self.process.stderr:
            self.log += line.decode()


@asynccontextmanager
async def gateway(*paths, **options):
    async with started("edge-controller", "run", *paths, **options) as process:
        found = Gateway(process)
        following = asyncio.create_task(found.follow())
        try:
            await found.logged("The law is")
            yield found
        finally:
            following.cancel()
        assert "Traceback" not in found.log, found.log
