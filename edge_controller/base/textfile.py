"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from edge_controller.base.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_text(path: Path, limit_mb: int, errors: str = "replace") -> Iterator[TextIO]:
    """With plain newlines and no byte-order mark.

    A legacy code page is not guessed: its bytes become U+FFFD, which is harmless in a comment.
    """
    try:
        with path.open("rb") as file:
            if path.stat().st_size > limit_mb * 1_000_000:
                raise _too_big(path, limit_mb)
            encoding = _encoding(file.peek(4))
            with io.TextIOWrapper(file, encoding, errors) as text:
                yield text
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None


def read_text(path: Path, limit_mb: int, errors: str = "replace") -> str:
    with open_text(path, limit_mb, errors) as file:
        text = file.read(limit_mb * 1_000_000 + 1)  # a pipe or a device has no size
    if len(text) > limit_mb * 1_000_000:
        raise _too_big(path, limit_mb)
    return text.lstrip("\ufeff")


def decoded(data: bytes) -> str:
    """The same, for a file that is already in memory."""
    return io.TextIOWrapper(io.BytesIO(data), _encoding(data), "replace").read().lstrip("\ufeff")


def _too_big(path: Path, limit_mb: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {limit_mb} MB. Is it the right file?")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats open with an ASCII character, which unmarked UTF-16 pairs with a zero byte.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8-sig"
