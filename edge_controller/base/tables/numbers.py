"""Numbers with a decimal point or comma, groups of thousands, and perhaps a unit."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "-", "--", "---", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none"}
_MISSING |= {"unavailable", "unknown", "nodata", "missing", "offline"}
_NUMBER = re.compile(r"([+-]?[\d.,]*\d[.,]?(?:e[+-]?\d+)?)(%|[km]?(?:w|wh|va)|k?wh?/m.|pu)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_NOISE = str.maketrans("\u2212", "-", " \t\xa0\u202f'\u2019=\"")


class DecimalCommaError(Exception):
    """A cell shows that the file has decimal commas, so it must be read again."""


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_NOISE).lower()))


def is_missing(cell: str) -> bool:
    return cell.translate(_NOISE).lower() in _MISSING


def mark_groups_thousands(cells: Iterable[str]) -> bool:
    """Beside many such as 562 and 987, a 1,026 is about a thousand."""
    return len({cell for cell in cells if re.fullmatch(r"\s*[1-9]\d\d\s*", cell)}) >= 5


class Numbers:
    """Reads one file's numbers. With no `mark`, it is a point until a cell proves otherwise."""

    def __init__(self, mark: str | None) -> None:
        self._given = mark is not None
        self._mark = mark or "."
        self.unit = ""  # the last one seen in a cell

    def read(self, cell: str) -> float | None:
        """None for a missing value."""
        if self._mark == "." or "." not in cell:
            try:
                if math.isfinite(value := float(cell.replace(self._mark, "."))):
                    return value
            except ValueError:
                pass
        text = cell.translate(_NOISE).lower()
        if text in _MISSING:
            return None
        if match := _NUMBER.fullmatch(text):
            digits, self.unit = match[1], match[2] or self.unit
            other = "," if self._mark == "." else "."
            if _GROUPED[self._mark].fullmatch(digits):
                digits = digits.replace(other, "")
            if other in digits and not self._given:
                raise DecimalCommaError
            if other in digits:
                raise ValueError(f"{cell!r} has another decimal mark than the rest. Use one kind")
            if digits.count(self._mark) <= 1 and math.isfinite(float(digits.replace(",", "."))):
                return float(digits.replace(",", "."))
        raise ValueError(f"{cell.strip()[:30]!r} is not a number. Correct it, or leave it empty")

    def doubtful(self, cells: Iterable[str], delimiter: str) -> str | None:
        """A cell such as 1,234, if none of them shows whether that is about 1 or about 1000."""
        if self._given:
            return None
        texts = [cell.translate(_NOISE) for cell in cells]
        dotted = [text for text in texts if "." in text]
        if not dotted:
            return next((text for text in texts if text.count(",") == 1), None)
        # Where cells are parted by semicolons, a point may well group thousands.
        grouped = delimiter == ";" and all(map(_GROUPED[","].fullmatch, dotted))
        hundreds = any(re.fullmatch(r"\d{3}", text) for text in texts)
        return dotted[0] if grouped and hundreds else None
