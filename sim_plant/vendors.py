"""How the simulator acts as each maker's inverter.

This is the device's side of `docs/reference/devices.md`. It shares nothing with the gateway's
profiles, so that a wrong profile fails against it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal


@dataclass(frozen=True, slots=True, kw_only=True)
class Vendor:
    name: str = "generic"  # in a scenario
    registers: Literal["sunspec", "solaredge", "huawei", "sungrow"] = "sunspec"
    manufacturer: str = "Voltwarden"
    model: str = "Simulated inverter"
    family: Literal["1xx", "7xx"] | None = None  # None takes the scenario's
    floats: bool = False
    has_controls: bool = True
    one_client: bool = False
    refused_function: int | None = None
    hangs_under_s: float = 0.0  # writes closer together than this hang it for good
    percent_scale_factor: int = -2
    var_points: tuple[str, ...] = ("VArWMaxPct", "VArMaxPct", "VArAvalPct", "VarSet", "VarSetPct")
    var_mode: int = 1  # as delivered
    var_mode_fixed: bool = False
    idle_var_pct: float = 0.0
    latches: bool = False  # a new value waits for the enable to be written again
    timer: Literal["write", "request", "dead", "absent"] = "write"  # what restarts it
    timer_s: int = 0  # as delivered
    shows_expiry: bool = True
    revert_enable: bool = True  # False: in model 704 the revert value always takes over
    revert_pct: float = 100.0  # model 704's revert value of the limit, as delivered
    cap_enabled: bool = False  # as delivered
    cap_enable_fixed: bool = False  # at 1: a write to it is taken and dropped
    cap_needs_enable: bool = True  # False: a limit stays until it is overwritten
    cap_reads_zero: bool = False
    standby_under_pu: float = 0.0
    battery: bool = False  # it is a hybrid, whatever the scenario's [battery] says
    fixed_power_factor: bool = False
    night: Literal["volts", "zeros", "sentinels"] = "volts"
    command_sign: int = 1
    measured_sign: int = 1
    obeys: bool = True
    refresh_s: float = 0.0  # between its new readings
    flash: bool = False  # it keeps its set-points there, and has no timer
    injects: bool = True  # False: its var set-point can only absorb
    reply_s: float = 0.0
    gap_s: float = 0.0  # the least between requests. One that comes sooner is kept waiting,
    drops_hasty: bool = False  # or is not heard
    warm_up_s: float = 0.0  # for which a new connection hears nothing
    idle_s: float | None = None  # after which it closes a connection
    # The rest are for the makers' own registers.
    set_up: bool = True  # by its installer
    settings: Mapping[int, float] = field(
        default_factory=dict, hash=False
    )  # by address, after that
    wiring: Literal["single", "four-wire", "three-wire"] = "single"  # as its registers show it
    rival_uses_twin: bool = False  # another master writes the other register for a limit
    needs_login: bool = False  # Huawei: a write gets exception 0x80
    keeps_limit: bool = False  # Sungrow: "Active Power Setting Persistence" is on


_SMA = Vendor(
    manufacturer="SMA",
    model="Sunny Boy (simulated)",
    family="1xx",
    refused_function=6,
    var_points=("VArWMaxPct",),
    timer="absent",
    cap_enabled=True,
    cap_reads_zero=True,
    night="sentinels",
)
_SOLAREDGE = Vendor(
    registers="solaredge",
    manufacturer="SolarEdge",
    model="SE (simulated)",
    one_client=True,
    timer_s=60,
    injects=False,
    reply_s=0.02,
    gap_s=0.1,
    idle_s=120.0,
)
_HUAWEI = Vendor(
    registers="huawei",
    manufacturer="Huawei",
    model="SUN2000 (simulated)",
    one_client=True,
    refresh_s=5.0,
    flash=True,
    reply_s=0.1,
    gap_s=0.05,
    warm_up_s=0.75,  # the advice is to wait 1 s
)
_SUNGROW = Vendor(
    registers="sungrow",
    manufacturer="Sungrow",
    model="SG (simulated)",
    one_client=True,
    timer="absent",
    refresh_s=3.0,
    flash=True,
    reply_s=0.05,
    gap_s=0.02,
)
_HABITS = {
    "generic": Vendor(),
    "hybrid": Vendor(model="Simulated hybrid", battery=True),
    "sma": _SMA,
    "sma-smart-energy": replace(_SMA, model="Smart Energy (simulated)", hangs_under_s=2.0),
    "fronius": Vendor(
        manufacturer="Fronius",
        model="Symo (simulated)",
        family="1xx",
        floats=True,
        percent_scale_factor=0,
        var_points=("VArMaxPct",),
        var_mode=2,
        var_mode_fixed=True,
        latches=True,
        timer="request",
        standby_under_pu=0.1,
    ),
    "kaco": Vendor(
        manufacturer="KACO new energy",
        model="blueplanet (simulated)",
        family="1xx",
        one_client=True,
        percent_scale_factor=-1,
        var_points=("VArWMaxPct", "VArMaxPct"),
        timer_s=300,
        shows_expiry=False,
        night="zeros",
    ),
    "kostal": Vendor(
        manufacturer="KOSTAL",
        model="PLENTICORE (simulated)",
        family="1xx",
        refused_function=16,
        timer="dead",
        cap_enabled=True,
        cap_enable_fixed=True,
        cap_needs_enable=False,
    ),
    "fimer": Vendor(
        manufacturer="FIMER",
        model="PVS (simulated)",
        family="1xx",
        percent_scale_factor=-1,
        var_points=("VArWMaxPct", "VArMaxPct"),
        var_mode=0,
        timer_s=60,
    ),
    "outback": Vendor(
        manufacturer="OutBack Power",
        model="Mojave (simulated)",
        family="7xx",
        percent_scale_factor=-1,
        var_points=("VarSetPct",),
        var_mode=0,
        idle_var_pct=100,
        timer="absent",
        fixed_power_factor=True,
    ),
    "solaredge": _SOLAREDGE,
    "solaredge-as-delivered": replace(_SOLAREDGE, set_up=False),
    "huawei": _HUAWEI,
    "huawei-as-delivered": replace(_HUAWEI, set_up=False),
    "sungrow": _SUNGROW,
    "sungrow-as-delivered": replace(_SUNGROW, set_up=False),
}
VENDORS = {name: replace(vendor, name=name) for name, vendor in _HABITS.items()}
