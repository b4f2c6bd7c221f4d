"""How each maker's inverters want to be written to. `docs/reference/devices.md` gives the sources.

These come from manuals, public register dumps and other projects' reports, not from hardware.
"""

import re
from dataclasses import dataclass, replace
from typing import Literal

VarBase = Literal["w_max", "var_max", "va_max", "vars"]
Enable = Literal["rewrite", "once", "toggle"]
WriteOrder = Literal["value-first", "enable-first"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Profile:
    name: str
    manufacturer: str = ""  # patterns for model 1's Mn and Md
    model: str = ""
    writable: bool = True  # False leaves the steering to the map of this name in `makers`
    write_function: Literal[6, 16] = 16
    write_order: WriteOrder = "value-first"  # a disabled function may hold anything, even 100 %
    enable: Enable = "rewrite"  # with each value; "toggle" writes 0 and then 1
    keep_cap_enabled: bool = False  # the cap is released by writing 100 %, and no more
    var_base: VarBase | None = None  # None takes what the registers offer
    command_sign: Literal[1, -1] = 1  # 1 where positive vars inject
    measured_sign: Literal[1, -1] = 1
    request_gap_s: float = 0.0  # the least time from one request to the next
    write_gap_s: float = 0.0
    connect_wait_s: float = 0.0  # before the first request
    timeout_s: float = 3.0
    timer: bool = True  # False where a revert timer is absent or known not to work
    lowest_cap_pu: float = 0.02  # many take a limit near 0 for an order to stand by
    note: str = ""


GENERIC = Profile(name="generic")
_SMA = Profile(
    name="sma",
    manufacturer=r"sma\b",
    enable="once",  # a stored parameter, so writing it cyclically wears out the flash
    keep_cap_enabled=True,
    var_base="w_max",
    write_gap_s=0.2,
    timer=False,
    note="Its time-out is a device parameter, 10 or 30 minutes as delivered: shorten it there.",
)

# The first match wins.
PROFILES = {
    profile.name: profile
    for profile in (
        replace(_SMA, name="sma-smart-energy", model=r"smart energy|[\d ]se\b", write_gap_s=2.0),
        replace(_SMA, name="sma-stp60", model=r"stp ?60\b|inverter manager", request_gap_s=1.0),
        _SMA,
        Profile(
            name="fronius",
            manufacturer="fronius",
            var_base="var_max",
            timeout_s=10.0,
            lowest_cap_pu=0.1,  # any lower can send it into standby
            note="Allow control over Modbus in its web interface. On a Datamanager any request "
            "restarts the revert timer, so another poller keeps a stale set-point alive.",
        ),
        Profile(
            name="kaco",
            manufacturer="kaco",
            var_base="w_max",
            note="It takes one connection. With Modbus writes switched off in its own interface, "
            "it acknowledges them and does nothing.",
        ),
        Profile(
            name="kostal",
            manufacturer="kostal",
            write_function=6,
            enable="once",
            keep_cap_enabled=True,
            timer=False,
            note="A limit stays until it is overwritten.",
        ),
        Profile(name="fimer", manufacturer=r"fimer|abb\b|power-one", var_base="w_max"),
        Profile(
            name="outback",
            manufacturer="outback",
            var_base="w_max",
            timer=False,
            note="The one known register dump has a fixed power factor switched on.",
        ),
        Profile(
            name="solaredge",
            manufacturer="solaredge",
            writable=False,
            request_gap_s=0.1,
        ),
        GENERIC,
    )
}


def profile_for(manufacturer: str | None, model: str | None) -> Profile:
    return next(
        profile
        for profile in PROFILES.values()
        if re.match(profile.manufacturer, (manufacturer or "").lower())
        and re.search(profile.model, (model or "").lower())
    )
