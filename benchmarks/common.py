"""What the benchmarks share."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from hil_rig.benches.live.processes import die_with_parent
from hil_rig.rehearsal.town import town_model
from tests.support.files import ROOT, write_scenario

SHARED = ROOT.parent / "shared"


class Row(NamedTuple):
    what: str
    measured: float
    most: float | None = None
    detail: str = ""

    def __str__(self) -> str:
        verdict = "" if self.most is None else "met" if self.measured <= self.most else "MISSED"
        target = "" if self.most is None else f"<= {self.most:g}"
        return f"{self.what:62}{self.measured:9.3g} {target:8}{verdict:7}{self.detail}"


@contextmanager
def python(*arguments: object, **options: object) -> Iterator[psutil.Popen]:
    words = [sys.executable, *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL} | options
    with psutil.Popen(words, cwd=ROOT, text=True, preexec_fn=die_with_parent, **options) as child:
        try:
            yield child
        finally:
            if child.poll() is None:
                child.kill()


def cloudy_lane(folder: Path, houses: int, period_s: float, minutes: int = 50) -> Path:
    """The sun moves all the time, so that the laws have work to do."""
    return write_scenario(
        folder,
        houses=houses,
        source_pu=1.035,
        pv={"cloud_s": 10},
        inverter={"lag_s": min(period_s, 1.0)},
        control={"period_s": period_s},
        time={"end": f"12:{minutes:02}:00"},
    )


def streets(folder: Path, count: int, period_s: float = 1.0, end: str = "13:00:00") -> Path:
    (feeder := folder / "town.dss").write_text(town_model(count))
    tables = {"pv": {"cloud_s": 20}, "control": {"period_s": period_s}, "time": {"end": end}}
    return write_scenario(folder, feeder=feeder, **tables)
