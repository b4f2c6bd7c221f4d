"""Read a text file however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from voltwarden_common.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_mb: int) -> str:
    """The file's text, with plain newlines and no byte-order mark.

    A legacy code page is not guessed: its bytes become U+FFFD, which is harmless in a comment.
    """
    limit_bytes = limit_mb * 1_000_000
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size, so the read is bounded as well.
            too_big = path.stat().st_size > limit_bytes
            data = b"" if too_big else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if too_big or len(data) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_mb} MB. Is it the right file?")
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats open with an ASCII character, which unmarked UTF-16 pairs with a zero byte.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
