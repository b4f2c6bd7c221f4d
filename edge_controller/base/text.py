"""Text from a device, a peer or a user's model stays text wherever it is shown."""


def printable(text: str | None) -> str:
    """With no line break or terminal escape."""
    return "".join(char if char.isprintable() else "?" for char in text or "")


def as_cell(text: str) -> str:
    """A spreadsheet would take a name such as =x or -x for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
