"""The kinds of name and number that site files, plans and messages share."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

LARGEST = 1e12  # of any number in a plan or a message, so that no product of a few overflows
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST**2, le=LARGEST)]
Size = Annotated[float, Field(ge=0, le=LARGEST)]
# Site and group names become MQTT topic levels, so they hold no / + # or $.
NAME = re.compile(r"\w[\w .-]{0,63}")


def _name(name: str) -> str:
    """As a Field's pattern, this would take 6 MB."""
    if not NAME.fullmatch(name):
        raise ValueError("must be 1 to 64 letters, digits, spaces, dots, dashes or underscores")
    return name


Name = Annotated[str, AfterValidator(_name)]
