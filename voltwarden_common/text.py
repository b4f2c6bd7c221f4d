"""Text from a device, a peer or a user's model stays text wherever it is shown."""


def printable(text: str | None) -> str:
    """With no line break or terminal escape."""
    return "".join(char if char.isprintable() else "?" for char in text or "")
