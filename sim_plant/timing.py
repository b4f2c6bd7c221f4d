"""How well the plant kept up with the wall clock."""

from dataclasses import dataclass

# While the plant stands, the gateways go on, so each lost step makes them look faster.
_MOST_LOST = 0.02
_HARMLESS_S = 1.0
_LONGEST_STALL_S = 2.0


@dataclass(slots=True)
class Timing:
    run_s: float = 0.0
    lost_s: float = 0.0  # in steps that it had to skip
    longest_stall_s: float = 0.0

    def add(self, step_s: float, skipped: int) -> None:
        self.run_s = round(self.run_s + step_s, 6)
        self.lost_s = round(self.lost_s + skipped * step_s, 6)
        self.longest_stall_s = max(self.longest_stall_s, round(skipped * step_s, 6))

    @property
    def valid(self) -> bool:
        allowed_s = max(_HARMLESS_S, _MOST_LOST * self.run_s)
        return self.lost_s <= allowed_s and self.longest_stall_s < _LONGEST_STALL_S

    @property
    def complaint(self) -> str:
        return (
            f"The run is invalid: the plant fell behind the clock by {self.lost_s:g} s in "
            f"{self.run_s:g} s, {self.longest_stall_s:g} s of it at once. Use a quieter machine or "
            "a longer period."
        )
