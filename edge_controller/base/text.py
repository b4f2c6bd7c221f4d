"""Text from a device, a peer or a user's model stays text wherever it is shown."""

from collections.abc import Sequence
from urllib.parse import quote

_MOST_NAMED = 10


def printable(text: str | None) -> str:
    """With no line break or terminal escape."""
    return "".join(char if char.isprintable() else "?" for char in text or "")


def as_cell(text: str) -> str:
    """A spreadsheet would take a name such as =x or -x for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def in_a_file_name(text: str) -> str:
    """Safe there, and short enough."""
    return quote(text, safe="")[-100:]


def some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
