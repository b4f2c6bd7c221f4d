"""The `inverter_farm` fixture. `docs/test/pytest.md` is its reference.

pytest loads this wherever the package is installed, so it imports nothing more until it is used.
"""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hil_rig.benches.farms import TestFarm


@pytest.fixture
def inverter_farm(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., "TestFarm"]]:
    """Call it for a simulated feeder with Modbus inverters. It stops when the test ends."""
    from hil_rig.benches.farms import start_farm

    with ExitStack() as farms:

        def start(
            scenario: str | Path | None = None,
            *,
            command: str | Sequence[str] = (),
            law: str | None = None,
            site: str | None = None,
            period_s: float | None = None,
            rtu: bool = False,
            bench: str = "live",
            vendor: str | Mapping[str, float] | None = None,
            max_writes_per_day: int | None = None,
        ) -> "TestFarm":
            words = shlex.split(command) if isinstance(command, str) else [*map(str, command)]
            logs = tmp_path_factory.mktemp("farm")
            inverter = {"vendor": vendor, "max_writes_per_day": max_writes_per_day}
            farm = start_farm(scenario, words, law, site, period_s, rtu, bench, logs, inverter)
            farms.callback(farm.close)
            return farm

        yield start
