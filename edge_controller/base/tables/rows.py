"""Split a CSV file into rows, whatever separates its cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.tables.numbers import is_number
from edge_controller.base.tables.stamps import split_stamp
from edge_controller.base.textfile import open_text

_HEAD_LINES = 200  # the header is among these
_LONGEST_LINE = 1_000_000


@dataclass(frozen=True, slots=True)
class Rows:
    head: list[list[str]]  # the first ones, trimmed, for finding the header
    numbered: Iterator[tuple[int, list[str]]]  # all of them, as a spreadsheet numbers them
    delimiter: str
    form: str = ""  # what they were made from, unless that is a plain table


@contextmanager
def open_rows(path: Path, limit_mb: int) -> Iterator[Rows]:
    with open_text(path, limit_mb) as file:
        lines: list[str] = []
        while len(lines) < _HEAD_LINES and (line := file.readline(_LONGEST_LINE)):
            if len(line) == _LONGEST_LINE or "\0" in line or line.startswith("PK\3\4"):
                raise InputError(f"{path}: it is not a text table. Save it as CSV.")
            lines.append(line.lstrip("\ufeff"))
        delimiter = _delimiter(lines)

        def split(source: Iterator[str]) -> Iterator[list[str]]:
            if delimiter == " ":
                return (line.split() for line in source)
            return csv.reader(source, delimiter=delimiter, skipinitialspace=True)

        try:
            head = [[cell.strip() for cell in row] for row in split(iter(lines))]
            yield Rows(head, enumerate(split(itertools.chain(lines, file)), 1), delimiter)
        except csv.Error as error:
            raise InputError(f"{path}: {error}. Look for a quote that is not closed.") from None


def rows_of(numbered: Iterator[tuple[int, list[str]]], form: str) -> Rows:
    """For a table that was not read from text."""
    first = list(itertools.islice(numbered, _HEAD_LINES))
    head = [[cell.strip() for cell in row] for _, row in first]
    return Rows(head, itertools.chain(first, numbered), ",", form)


def cell_at(row: list[str], k: int | None) -> str:
    """Empty if the row is too short, or there is no such column."""
    return row[k].strip() if k is not None and k < len(row) else ""


def is_data(cell: str) -> bool:
    return is_number(cell) or bool(split_stamp(cell))


def is_remark(row: list[str]) -> bool:
    """A blank row, a comment, or the end-of-file mark of old programs."""
    text = "".join(row).strip()
    return not text or text.startswith(("#", "!", "//", "\x1a"))


def _delimiter(lines: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\n', "".join(lines[:1]), re.IGNORECASE):
        return declared[1]
    body = [re.sub(r'"[^"]*"', "x", line) for line in lines if not is_remark([line])]
    body = body[len(body) // 2 :]  # below any title
    # The comma comes late, since it is also a decimal mark.
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    return " " if body and all(" " in line.strip() for line in body) else ","
