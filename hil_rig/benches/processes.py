"""Child processes that never outlive the rig."""

import asyncio
import ctypes
import signal
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from voltwarden_common.cli import finish
from voltwarden_common.errors import RunError

_GRACE_S = 10.0
_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


@dataclass(frozen=True, slots=True)
class Child:
    process: asyncio.subprocess.Process
    log: Path

    def check(self) -> None:
        if self.process.returncode is not None:
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-5:])
            raise RunError(
                f"{self.log.stem} ended with status {self.process.returncode}, so the run is "
                f"void. Its log ends:\n{tail}"
            )


@asynccontextmanager
async def running(commands: Mapping[Path, Sequence[str]]) -> AsyncIterator[list[Child]]:
    """Run Python modules with their arguments, each into its log file."""
    children: list[Child] = []

    async def start(log: Path, command: Sequence[str]) -> None:
        with log.open("wb") as output:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", *command),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C reaches the rig alone, which stops them in order
                preexec_fn=die_with_parent,
            )
        children.append(Child(process, log))

    async def stop_all() -> None:
        await asyncio.gather(*(_stop(child.process) for child in children))

    try:
        for log, command in commands.items():
            await finish(start(log, command))
        yield children
    finally:
        await finish(stop_all())


def die_with_parent() -> None:
    if _LIBC:  # even if the rig is killed
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


async def _stop(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.terminate()
        try:
            await asyncio.wait_for(process.wait(), _GRACE_S)
        except TimeoutError:
            process.kill()
    await process.wait()
