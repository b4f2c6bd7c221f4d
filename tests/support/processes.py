"""The three commands, run as a user runs them."""

import asyncio
import re
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit, urlunsplit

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


async def line_with(stream, pattern):
    """Read on until a line matches, and return the match."""
    while not (found := re.search(pattern, line := (await stream.readline()).decode())):
        assert line, "it ended first"
    return found[0]


async def get(url, method="GET"):
    """The status and the text of a page on loopback."""

    def ask():
        parts = urlsplit(url)
        with closing(HTTPConnection(parts.netloc, timeout=10)) as connection:
            connection.request(method, urlunsplit(("", "", parts.path, parts.query, "")))
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    return await asyncio.to_thread(ask)


async def eventually(ask, holds, seconds=30):
    """Ask until the answer holds, and return it."""
    deadline_s = time.monotonic() + seconds
    while not holds(answer := await ask()):
        assert time.monotonic() < deadline_s, f"it never happened: {answer}"
        await asyncio.sleep(0.05)
    return answer


async def until(condition, seconds=30):
    """The bound is generous: it ends a failing test, and measures nothing."""
    deadline_s = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        await asyncio.sleep(0.02)
