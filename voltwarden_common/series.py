"""Per-unit values against the time of day, from a CSV file."""

import bisect
import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from voltwarden_common.errors import InputError
from voltwarden_common.textfile import read_text

LIMIT_MB = 100
_VALUES_PU = (-0.1, 2.0)  # sensors read a little below zero at night, and above 1 at cloud edges


@dataclass(frozen=True, slots=True)
class Series:
    times_s: Sequence[float]  # from midnight, rising
    values_pu: Sequence[float]

    def at(self, time_s: float) -> float:
        """Linear between samples. Outside their span, the nearest one."""
        after = bisect.bisect(self.times_s, time_s)
        if after in (0, len(self.times_s)):
            return self.values_pu[max(after - 1, 0)]
        start_s, end_s = self.times_s[after - 1 : after + 1]
        first, last = self.values_pu[after - 1 : after + 1]
        return first + (last - first) * (time_s - start_s) / (end_s - start_s)

    def sun_at(self, time_s: float) -> float:
        """A record of sunshine leaves out the night."""
        return self.at(time_s) if self.times_s[0] <= time_s <= self.times_s[-1] else 0.0

    def shines_between(self, start_s: float, end_s: float) -> bool:
        within = slice(bisect.bisect(self.times_s, start_s), bisect.bisect(self.times_s, end_s))
        return any((self.sun_at(start_s), self.sun_at(end_s), *self.values_pu[within]))


def read_series(path: Path, columns: Sequence[str] = ("value",)) -> list[Series]:
    """Read `time_s` and those columns. Other columns and empty rows are passed over."""
    text = read_text(path, LIMIT_MB).lstrip()
    header = text.partition("\n")[0]
    rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=header.count))
    times_s: list[float] = []
    values_pu: dict[str, list[float]] = {name: [] for name in columns}
    try:
        names = [name.strip().lower() for name in next(rows, [])]
        if any(names.count(name) != 1 for name in ("time_s", *columns)):
            wanted = ",".join(("time_s", *columns))
            raise ValueError(f"the header is {header[:60]!r}. Make the first line {wanted}")
        for row in rows:
            if not "".join(row).strip():
                continue
            if "".join(row[len(names) :]).strip():
                raise ValueError("it has more cells than the header. Write decimals with a point")
            cells = dict(zip(names, row, strict=False))
            time_s = _number(cells, "time_s")
            if times_s and time_s <= times_s[-1]:
                raise ValueError(f"time_s {time_s:g} does not rise. Sort the rows; drop repeats")
            times_s.append(time_s)
            for name, values in values_pu.items():
                value_pu = _number(cells, name)
                if not _VALUES_PU[0] <= value_pu <= _VALUES_PU[1]:
                    raise ValueError(f"{name} {value_pu:g} is not per unit. Divide by the peak")
                values.append(max(value_pu, 0.0))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, row {max(rows.line_num, 1)}: {error}.") from None
    if len(times_s) < 2:
        raise InputError(f"{path}: it needs at least two rows under its header. Add them.")
    return [Series(times_s, values) for values in values_pu.values()]


def _number(cells: dict[str, str], name: str) -> float:
    cell = cells.get(name, "").strip()
    try:
        if math.isfinite(number := float(cell)):
            return number
    except ValueError:
        pass
    raise ValueError(f"{name} is {cell[:30]!r}. Give a plain number with a decimal point")
