"""What a utility can set on a feeder, and the OpenDSS commands that set it."""

from collections import Counter
from dataclasses import dataclass

from sim_plant.grid.feeder import Feeder
from sim_plant.grid.topology import bus_of

OFF_LOAD_STEP_PU = 0.025  # the usual five positions
_OFF_LOAD_REACH_PU = 0.05
# Changing a tap takes a crew and an outage, so one roof's service transformer is left alone.
_LEAST_SOLAR_SHARE = 0.02
_MOST_TRANSFORMERS = 12


@dataclass(frozen=True, slots=True, kw_only=True)
class Regulator:
    """A live RegControl. Its volts are those on the secondary of its voltage transformer."""

    name: str
    vreg_v: float
    band_v: float
    r_v: float
    x_v: float

    @property
    def element(self) -> str:
        return f"regcontrol.{self.name}"

    @property
    def values(self) -> dict[str, float]:
        """By OpenDSS's names."""
        return {"vreg": self.vreg_v, "band": self.band_v, "r": self.r_v, "x": self.x_v}


@dataclass(frozen=True, slots=True, kw_only=True)
class OffLoadTap:
    """On the winding towards the source, so a higher tap gives a lower voltage."""

    name: str
    winding: int
    tap_pu: float
    positions_pu: tuple[float, ...]

    @property
    def element(self) -> str:
        return f"transformer.{self.name}"

    @property
    def values(self) -> dict[str, float]:
        return {"tap": self.tap_pu}


@dataclass(frozen=True, slots=True, kw_only=True)
class Change:
    element: str
    before: dict[str, float]  # only the values that change
    after: dict[str, float]
    command: str


@dataclass(frozen=True, slots=True)
class Settings:
    regulators: tuple[Regulator, ...]
    taps: tuple[OffLoadTap, ...]

    @property
    def devices(self) -> tuple[Regulator | OffLoadTap, ...]:
        return (*self.regulators, *self.taps)

    def changes_from(self, present: "Settings") -> list[Change]:
        changes = []
        for old, new in zip(present.devices, self.devices, strict=True):
            if after := {key: v for key, v in new.values.items() if v != old.values[key]}:
                words = ["edit", f'"{new.element}"' if " " in new.name else new.element]
                words += [f"wdg={new.winding}"] if isinstance(new, OffLoadTap) else []
                command = " ".join(words + [f"{key}={value:g}" for key, value in after.items()])
                before = {key: old.values[key] for key in after}
                changes.append(
                    Change(element=new.element, before=before, after=after, command=command)
                )
        return changes


def read_settings(feeder: Feeder) -> Settings:
    regulators = [
        Regulator(
            name=control.Name(),
            vreg_v=control.ForwardVreg(),
            band_v=control.ForwardBand(),
            r_v=control.ForwardR(),
            x_v=control.ForwardX(),
        )
        for control in feeder.engine.RegControls
        if feeder.controls_on and control.MaxTapChange()
    ]
    return Settings(tuple(regulators), _off_load_taps(feeder))


def _off_load_taps(feeder: Feeder) -> tuple[OffLoadTap, ...]:
    """Of the transformers that have no RegControl, those with the most solar behind them."""
    dss, tree = feeder.engine, feeder.tree
    driven = {control.Transformer().lower() for control in dss.RegControls}
    behind_kva: Counter[str] = Counter()
    for site in feeder.sites:
        behind_kva.update(dict.fromkeys(tree.path(site.terminal.bus), site.kva))
    least_kva = _LEAST_SOLAR_SHARE * sum(site.kva for site in feeder.sites)
    found = []
    for transformer in dss.Transformers:
        buses = [bus_of(bus) for bus in dss.CktElement.BusNames()]
        fed = {bus for bus in buses if tree.parents.get(bus) in buses}
        kva = max((behind_kva[bus] for bus in fed), default=0)
        if transformer.Name().lower() in driven or kva < least_kva:
            continue
        winding = next(k for k, bus in enumerate(buses, 1) if bus not in fed)
        transformer.Wdg(winding)
        tap_pu = transformer.Tap()
        low_pu = max(1 - _OFF_LOAD_REACH_PU, transformer.MinTap())
        high_pu = min(1 + _OFF_LOAD_REACH_PU, transformer.MaxTap())
        steps_pu = (round(tap_pu + k * OFF_LOAD_STEP_PU, 5) for k in range(-4, 5) if k)
        positions_pu = tuple(pu for pu in steps_pu if low_pu - 1e-9 <= pu <= high_pu + 1e-9)
        tap = OffLoadTap(
            name=transformer.Name(), winding=winding, tap_pu=tap_pu, positions_pu=positions_pu
        )
        found += [(kva, tap)] if positions_pu else []
    found.sort(key=lambda pair: -pair[0])
    return tuple(tap for _, tap in found[:_MOST_TRANSFORMERS])
