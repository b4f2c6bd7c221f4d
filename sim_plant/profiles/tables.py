"""Open a table, whether it was saved as text or as a workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from edge_controller.base.errors import InputError
from edge_controller.base.tables.numbers import is_number
from edge_controller.base.tables.rows import Rows, open_rows, rows_of

_UNPACKED_MB = 1000  # a full sheet of a million rows and ten columns is about 400
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_TABLE_ROWS = 10  # with numbers in them; a sheet with fewer is a summary


@contextmanager
def open_table(path: Path, limit_mb: int, sheet: str | None = None) -> Iterator[Rows]:
    start = first_bytes(path)
    if start.startswith(_OLD_OFFICE):
        raise InputError(f"{path}: it is an .xls or a locked workbook. Save it as .xlsx or CSV.")
    if not start.startswith(b"PK\3\4"):
        with open_rows(path, limit_mb) as rows:
            yield rows
        return
    with closing(_workbook(path, min(limit_mb * 10, _UNPACKED_MB))) as workbook:
        chosen = _sheet(path, workbook.worksheets, sheet)
        yield rows_of(enumerate(_cells(path, chosen), 1), f"sheet {chosen.title!r}")


def first_bytes(path: Path) -> bytes:
    """Nothing if it cannot be opened, which the reader of text explains."""
    try:
        with path.open("rb") as file:
            return file.read(4096) if file.seekable() else b""
    except OSError:
        return b""


def _workbook(path: Path, limit_mb: int) -> Any:
    import openpyxl  # late, since most files are text

    with _unreadable(path):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError(
                f"{path}: it is an archive, and no .xlsx workbook. "
                "Unpack it, or save it as .xlsx or CSV."
            )
        if sum(member.file_size for member in members) > limit_mb * 1_000_000:
            raise InputError(f"{path}: unpacked, it is over {limit_mb} MB. Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # of styles that portals leave out
            # By content, since openpyxl judges a path by its ending.
            content = io.BytesIO(path.read_bytes())
            return openpyxl.load_workbook(content, read_only=True, data_only=True)


def _sheet(path: Path, sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    else:
        heads = [islice(_cells(path, sheet), 200) for sheet in sheets]
        counts = [sum(any(map(is_number, row)) for row in head) for head in heads]
        least = min(max(counts, default=0), _TABLE_ROWS)
        found = [sheet for sheet, count in zip(sheets, counts, strict=True) if count >= least]
    if len(found) != 1:
        listed = ", ".join(repr(sheet.title) for sheet in (found or sheets)[:12])
        raise InputError(f"{path}: its sheets are {listed}. Name one with sheet.")
    return found[0]


def _cells(path: Path, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some portals state them wrongly
    with _unreadable(path):
        for row in sheet.iter_rows():
            yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):  # a day number is a hair off the second
        return f"{value + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and "%" in cell.number_format:
        return f"{100 * value:.12g}%"
    return "" if value is None else str(value)


@contextmanager
def _unreadable(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever zip and XML raise
        raise InputError(
            f"{path}: it is a damaged workbook. Download it again, or save it as CSV."
        ) from None
