"""The floors, and the daemon under a stopwatch. Each runs in a process of its own."""

import asyncio
import itertools
import sys
import time
from pathlib import Path

PERIOD_S = 0.1


async def modbus(*urls: str) -> None:
    """One read of an inverter model and two writes, for each inverter in each period."""
    from pymodbus.client import AsyncModbusTcpClient

    clients = [AsyncModbusTcpClient("127.0.0.1", port=int(url.split(":")[2])) for url in urls]
    await asyncio.gather(*(client.connect() for client in clients))

    async def exchange(client: AsyncModbusTcpClient) -> None:
        await client.read_holding_registers(40070, count=52)
        for address in (40231, 40235):  # the cap and its enable
            assert not (await client.write_registers(address, [0])).isError()

    while True:
        await asyncio.sleep(PERIOD_S - time.monotonic() % PERIOD_S)
        await asyncio.gather(*map(exchange, clients))


async def timer(cycles: str) -> None:
    late_s = []
    for _ in range(int(cycles)):
        due_s = (time.monotonic() // PERIOD_S + 1) * PERIOD_S
        await asyncio.sleep(due_s - time.monotonic())
        late_s.append(time.monotonic() - due_s)
    print(*late_s)


async def timed_daemon(path: str, cycles: str) -> None:
    from edge_controller.base.clock import Grid
    from edge_controller.daemon.service import run_sites
    from edge_controller.site.loading import load_sites

    wait, late_s = Grid.wait, []

    async def timed(grid: Grid) -> int:
        skipped = await wait(grid)
        late_s.append(time.monotonic() - (grid._tick - skipped) * PERIOD_S)
        return skipped

    Grid.wait = timed
    await run_sites(load_sites([Path(path)]), int(cycles))
    print(*late_s)


async def hurried_daemon(path: str, cycles: str) -> None:
    """Each cycle follows the last at once. It prints its resident megabytes ten times."""
    import psutil

    from edge_controller.base.clock import Grid
    from edge_controller.daemon.service import run_sites
    from edge_controller.site.loading import load_sites

    counter = itertools.count(1)

    async def hurried(grid: Grid) -> int:
        await asyncio.sleep(0)
        if next(counter) % (int(cycles) // 10) == 0:
            print(psutil.Process().memory_info().rss / 1e6, flush=True)
        return 0

    Grid.wait = hurried
    await run_sites(load_sites([Path(path)]), int(cycles))


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](*sys.argv[2:]))
