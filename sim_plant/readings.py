"""What the inverters report, which may be some seconds old."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sim_plant.ieee1547 import Array

_OF_EACH = ("voltage_pu", "voltage_v", "p_w", "q_var", "energy_wh")


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryMeter:
    capacity_wh: float
    charge_pu: float  # the state of charge, from 0 to 1
    charging_w: float  # negative while it discharges


@dataclass(frozen=True, slots=True, kw_only=True)
class Meters:
    """Noisy, biased, and rounded as in their registers."""

    voltage_pu: list[float]
    voltage_v: list[float]
    p_w: list[float]
    q_var: list[float]
    energy_wh: list[float]
    frequency_hz: float
    batteries: Mapping[int, BatteryMeter] = field(default_factory=dict)  # by inverter
    # By inverter, as of its last refresh. They are empty where none is late.
    late_hz: Sequence[float] = ()
    late_statuses: Sequence[str] = ()

    def hz_at(self, k: int) -> float:
        return self.late_hz[k] if self.late_hz else self.frequency_hz


def metered(v_pu: Array, nominal_v: Array) -> tuple[list[float], list[float]]:
    """In per unit and in volts. The step is the same share of any nominal voltage: 0.1 V of 240."""
    of_240_v = (v_pu * 240).round(1)
    return (of_240_v / 240).tolist(), (of_240_v * (nominal_v / 240)).tolist()


def kept_where(stale: np.ndarray, old: Meters, new: Meters) -> Meters:
    """The new readings, but the old ones of each inverter that is stale."""
    lists = {n: np.where(stale, getattr(old, n), getattr(new, n)).tolist() for n in _OF_EACH}
    batteries = {k: old.batteries[k] if stale[k] else now for k, now in new.batteries.items()}
    return replace(new, batteries=batteries, **lists)


class Refresh:
    """Each inverter renews its registers every so many seconds, at a phase of its own."""

    def __init__(self, every_s: Array, seed: int) -> None:
        self.every_s = every_s  # 0 is at every step
        self._phase = np.random.default_rng([seed, 18]).uniform(0, 1, len(every_s))
        self._turn = np.full(len(every_s), -1.0)
        self._shown: Meters | None = None

    def shown(self, meters: Meters, statuses: Callable[[], list[str]], now_s: float) -> Meters:
        if not self.every_s.any():
            return meters
        turn = np.floor(now_s / np.maximum(self.every_s, 1e-3) + self._phase)
        stale, self._turn = (turn == self._turn) & (self.every_s > 0), turn
        new = replace(meters, late_hz=[meters.frequency_hz] * len(stale), late_statuses=statuses())
        old = self._shown or new
        self._shown = replace(
            kept_where(stale, old, new),
            late_hz=np.where(stale, old.late_hz, new.late_hz).tolist(),
            late_statuses=np.where(stale, old.late_statuses, new.late_statuses).tolist(),
        )
        return self._shown
