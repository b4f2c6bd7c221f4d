"""Available solar power against time: from a CSV file, or from generated clouds."""

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voltwarden_common.errors import InputError
from voltwarden_common.textfile import read_text

LIMIT_MB = 100
_VALUES_PU = (-0.1, 2.0)  # sensors read a little below zero at night, and above 1 at cloud edges


@dataclass(frozen=True, slots=True)
class Profile:
    time_s: NDArray[np.float64]  # from midnight, rising
    value_pu: NDArray[np.float64]

    def at(self, time_s: float) -> float:
        """Linear between samples, and zero outside their span."""
        return float(np.interp(time_s, self.time_s, self.value_pu, left=0.0, right=0.0))

    def shines_between(self, start_s: float, end_s: float) -> bool:
        within = (start_s <= self.time_s) & (self.time_s <= end_s)
        return bool(self.at(start_s) or self.at(end_s) or self.value_pu[within].any())


def read_profile(path: Path) -> Profile:
    """Read the columns `time_s` and `value`. Other columns and empty rows are passed over."""
    text = read_text(path, LIMIT_MB).lstrip()
    header = text.partition("\n")[0]
    rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=header.count))
    times_s: list[float] = []
    values_pu: list[float] = []
    try:
        names = [name.strip().lower() for name in next(rows, [])]
        if names.count("time_s") != 1 or names.count("value") != 1:
            raise ValueError(f"the header is {header[:60]!r}. Make the first line time_s,value")
        for row in rows:
            if not "".join(row).strip():
                continue
            if "".join(row[len(names) :]).strip():
                raise ValueError("it has more cells than the header. Write decimals with a point")
            cells = dict(zip(names, row, strict=False))
            time_s, value_pu = _number(cells, "time_s"), _number(cells, "value")
            if times_s and time_s <= times_s[-1]:
                raise ValueError(f"time_s {time_s:g} does not rise. Sort the rows; drop repeats")
            if not _VALUES_PU[0] <= value_pu <= _VALUES_PU[1]:
                raise ValueError(f"value {value_pu:g} is not per unit. Divide by the peak power")
            times_s.append(time_s)
            values_pu.append(max(value_pu, 0.0))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, row {max(rows.line_num, 1)}: {error}.") from None
    if len(times_s) < 2:
        raise InputError(f"{path}: a profile needs at least two rows under its header. Add them.")
    return Profile(np.array(times_s), np.array(values_pu))


def _number(cells: dict[str, str], name: str) -> float:
    cell = cells.get(name, "").strip()
    try:
        if math.isfinite(number := float(cell)):
            return number
    except ValueError:
        pass
    raise ValueError(f"{name} is {cell[:30]!r}. Give a plain number with a decimal point")


def generate_clouds(start_s: float, end_s: float, cloud_s: float, seed: int) -> Profile:
    """Noon sun broken by clouds that last `cloud_s` on average, as do the gaps between them.

    It opens under a cloud. An edge takes 6 to 12 s and a cloud leaves 20 to 50 % of the sun, which
    is as harsh as the worst edges in one-second field records.
    """
    random = np.random.default_rng(seed)
    times_s: list[float] = []
    levels_pu: list[float] = []
    time_s, shaded = start_s, True
    while not times_s or times_s[-1] < end_s:
        level_pu = random.uniform(0.2, 0.5) if shaded else random.uniform(0.95, 1.0)
        times_s += [time_s, time_s + cloud_s * random.uniform(0.4, 1.6)]
        levels_pu += [level_pu, level_pu]
        time_s, shaded = times_s[-1] + random.uniform(6, 12), not shaded
    return Profile(np.array(times_s), np.array(levels_pu))
