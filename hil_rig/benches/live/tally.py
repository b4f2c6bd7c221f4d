"""The live bench's tally: from its Modbus servers, its broker and the daemons' logs."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiomqtt

from edge_controller.base.cli import stop_if_cancelled
from edge_controller.mqtt import topics
from hil_rig.benches.live.bench import LiveBench
from hil_rig.benches.live.broker import Broker
from hil_rig.benches.live.gateways import Gateway
from hil_rig.benches.peer_faults import ROGUE

# A daemon logs a line when it starts, and one at each change of its law.
_LAW_LINE = re.compile(
    r" INFO (\S+): (The law in force is .*|The inverters are on their own .*|.*\. The law is .*)"
)
_RETRY_S = 0.2


class LiveTally:
    def __init__(self, bench: LiveBench) -> None:
        self._bench, self.messages = bench, 0
        self.steered = sum(map(len, bench.steered.values()))
        self._read_bytes = dict.fromkeys(bench.gateways, 0)
        self._said: dict[str, str] = {}  # each site's last line about its law

    @property
    def writes(self) -> int:
        return self._bench.writes

    def fallen_back(self) -> list[int]:
        bench, found = self._bench, []
        as_asked = f"The law in force is {bench.law}."
        for gateway in bench.gateways:
            self._said.update(_LAW_LINE.findall(self._new_lines(gateway)))
            down = gateway.is_down(bench.plant.faults)
            for name in gateway.names:
                if down or self._said.get(name) != as_asked:
                    found += bench.steered.get(name, [])
        return found

    async def count_messages(self, broker: Broker) -> None:
        """A fault may restart the broker, so it connects again as the gateways do."""
        while True:
            with suppress(aiomqtt.MqttError):
                async with aiomqtt.Client(*broker.at, timeout=5) as client:
                    await client.subscribe([(topics.in_group(g, "#"), 0) for g in broker.groups])
                    stop_if_cancelled()
                    async for message in client.messages:
                        topic = message.topic
                        ours = not topic.value.endswith(f"/{ROGUE}")
                        self.messages += ours and not topic.matches(topics.EVERY_SUMMARY)
            stop_if_cancelled()
            await asyncio.sleep(_RETRY_S)

    def _new_lines(self, gateway: Gateway) -> str:
        with gateway.log.open("rb") as log:
            log.seek(self._read_bytes[gateway])
            whole, end, _ = log.read().rpartition(b"\n")
        self._read_bytes[gateway] += len(whole + end)
        return whole.decode(errors="replace")


@asynccontextmanager
async def tallying(bench: LiveBench) -> AsyncIterator[LiveTally]:
    tally = LiveTally(bench)
    counting = bench.broker and asyncio.create_task(tally.count_messages(bench.broker))
    try:
        yield tally
    finally:
        if counting:
            counting.cancel()
            await asyncio.wait([counting])
