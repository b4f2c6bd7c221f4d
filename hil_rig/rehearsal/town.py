"""A made-up feeder of any size."""

from pathlib import Path

import tomli_w

_STEADY_SUN = "time_s,value\n0,1\n86400,1\n"


def town_model(houses: int) -> str:
    """In lanes of ten, on the three phases of a trunk."""
    lanes = -(-houses // 10)
    lines = [
        "Set DefaultBaseFrequency=60",
        "New Circuit.town basekv=0.4157 pu=1.03 bus1=t0 mvasc3=1e4 mvasc1=1e4",
    ]
    for lane in range(1, lanes + 1):
        ohm, phase = 0.02 / lanes**2, lane % 3 + 1
        lines.append(
            f"New Line.t{lane} bus1=t{lane - 1} bus2=t{lane} length=1 "
            f"r1={ohm} x1={ohm} r0={ohm} x0={ohm} c1=0 c0=0"
        )
        for k in range(10 * lane - 9, min(10 * lane, houses) + 1):
            feed = f"t{lane}" if k % 10 == 1 else f"b{k - 1}"
            lines += [
                f"New Line.l{k} phases=1 bus1={feed}.{phase} bus2=b{k}.{phase} length=1 "
                "rmatrix=[0.005] xmatrix=[0.007] cmatrix=[0]",
                f"New Load.h{k} phases=1 bus1=b{k}.{phase} kv=0.24 kw=2 pf=1 vminpu=0.5 vmaxpu=1.5",
            ]
    return "\n".join([*lines, "Set VoltageBases=[0.4157]", "CalcVoltageBases", ""])


def write_town(folder: Path, houses: int, period_s: float) -> Path:
    """A scenario with 8 kVA on every roof, under a sun that puts the lanes' ends over the limit."""
    (folder / "town.dss").write_text(town_model(houses))
    (folder / "sun.csv").write_text(_STEADY_SUN)
    document = {
        "feeder": {"file": "town.dss"},
        "pv": {"per_load": 4.0, "profile": "sun.csv", "scale": 0.95},
        "load": {"scale": 0.1},
        "inverter": {"trips": False, "family": "mixed"},
        "control": {"period_s": period_s, "max_energy_loss_pct": 10.0},
        "time": {"start": "12:00:00", "end": "13:00:00"},
    }
    (path := folder / "scenario.toml").write_text(tomli_w.dumps(document))
    return path
