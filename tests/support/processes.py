"""The three commands, run as a user runs them."""

import asyncio
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

PIPE = subprocess.PIPE


def program(name):
    return str(Path(sys.executable).parent / name)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@asynccontextmanager
async def started(name, *arguments, **options):
    process = await asyncio.create_subprocess_exec(
        program(name), *map(str, arguments), stdin=PIPE, stdout=PIPE, stderr=PIPE, **options
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def command(name, *arguments, typed="", seconds=200, **options):
    async with started(name, *arguments, **options) as process:
        out, err = await asyncio.wait_for(process.communicate(typed.encode()), seconds)
    assert b"Traceback" not in err, err.decode()
    return subprocess.CompletedProcess(name, process.returncode, out.decode(), err.decode())


async def until(condition, seconds=30):
    """The bound is generous: it ends a failing test, and measures nothing."""
    deadline_s = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        await asyncio.sleep(0.02)
