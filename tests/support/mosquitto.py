"""A real Mosquitto on loopback."""

import asyncio
import os
import shutil
import socket
import subprocess

import pytest

from tests.support.processes import free_port, until


class Mosquitto:
    def __init__(self, folder, planned=None):
        """`planned` is a port, and a configuration that names it."""
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self._program:
            pytest.skip("mosquitto is not installed")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / "mosquitto.conf"
        self._config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        self.port, self._config = planned or (self.port, self._config)
        self.process = None

    async def start(self):
        self.process = await asyncio.create_subprocess_exec(
            self._program, "-c", self._config, stderr=subprocess.DEVNULL
        )
        await until(self._listens)

    async def stop(self):
        if self.process.returncode is None:
            self.process.kill()
        await self.process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
