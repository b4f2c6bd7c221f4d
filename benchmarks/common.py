"""What the benchmarks share."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from hil_rig.benches.live.processes import die_with_parent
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
    """That many houses, in lanes of ten on the three phases of a trunk."""
    lanes = -(-count // 10)
    lines = ["New Circuit.town basekv=0.4157 pu=1.03 bus1=t0 mvasc3=1e4 mvasc1=1e4"]
    for lane in range(1, lanes + 1):
        ohm, phase = 0.02 / lanes**2, lane % 3 + 1
        lines.append(
            f"New Line.t{lane} bus1=t{lane - 1} bus2=t{lane} length=1 "
            f"r1={ohm} x1={ohm} r0={ohm} x0={ohm} c1=0 c0=0"
        )
        for k in range(10 * lane - 9, min(10 * lane, count) + 1):
            feed = f"t{lane}" if k % 10 == 1 else f"b{k - 1}"
            lines += [
                f"New Line.l{k} phases=1 bus1={feed}.{phase} bus2=b{k}.{phase} length=1 "
                "rmatrix=[0.005] xmatrix=[0.007] cmatrix=[0]",
                f"New Load.h{k} phases=1 bus1=b{k}.{phase} kv=0.24 kw=2 pf=1 vminpu=0.5 vmaxpu=1.5",
            ]
    feeder = folder / "town.dss"
    feeder.write_text("\n".join([*lines, "Set VoltageBases=[0.4157]", "CalcVoltageBases", ""]))
    tables = {"pv": {"cloud_s": 20}, "control": {"period_s": period_s}, "time": {"end": end}}
    return write_scenario(folder, feeder=feeder, **tables)
