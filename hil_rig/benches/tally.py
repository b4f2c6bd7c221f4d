"""What either bench can tell of its gateways, which the plant's state does not show."""

from typing import Protocol


class Tally(Protocol):
    @property
    def writes(self) -> int:
        """Modbus writes to the inverters so far."""

    @property
    def messages(self) -> int:
        """Those that the laws have published so far."""

    @property
    def steered(self) -> int:
        """The inverters whose gateway is the rig's own, so that their law is known."""

    def fallen_back(self) -> list[int]:
        """The places of those below the law that was asked for, or whose gateway is down."""
