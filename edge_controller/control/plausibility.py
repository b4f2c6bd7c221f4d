"""Screen one device's readings, so that only those worth believing reach a law."""

import math

from edge_controller.control.pace import Pace
from edge_controller.control.signals import FULL_VARS_FROM_PU, Reading, State

# Beyond these no inverter stays on the grid. Half, 1/sqrt(3) and sqrt(3) of nominal lie outside.
PLAUSIBLE_PU = (0.7, 1.3)
_PLAUSIBLE_POWER_PU = 1.5
# From 50 or 60 Hz.
HIGH_HZ = 0.2  # where EN 50549 has generators start to shed power
ABNORMAL_HZ = 0.5
_PLAUSIBLE_HZ = 4.0

_RUNNING = State.RUNNING
ASLEEP = f"it is {State.ASLEEP.value}"  # a reason to stand back, but no alarm

_FROZEN_READINGS = 15
_FROZEN_MOVE_PU = 0.2  # a change in P or Q that every real voltage answers to
_FROZEN_S = 60.0  # for a reading in which nothing at all moves
_UNKNOWN_REFRESH_S = 10.0  # of a device that has yet to show its pace


class Sensor:
    def __init__(self, period_s: float, response_s: float, hold_s: float) -> None:
        self._period_s, self._hold_s = period_s, hold_s
        self._frozen_after_s = max(_FROZEN_READINGS * period_s, 3 * response_s, 5.0)
        self.pace = Pace(period_s)
        self.given_refresh_s = 0.0  # by the site file
        self._last: Reading | None = None
        self._voltage_since_s = self._reading_since_s = 0.0
        self._measured_then = self._commanded_then = 0j
        self._frozen = False
        self.good: Reading | None = None  # the latest, while it is recent enough to hold on to
        self.good_at_s = -math.inf
        self.problem: str | None = None  # with the latest reading

    @property
    def has_failed(self) -> bool:
        """It has given a reading, and has no good one now."""
        return self.good is None and (self.problem is not None or self.good_at_s > -math.inf)

    @property
    def refresh_s(self) -> float:
        return max(self.given_refresh_s, self.pace.seen_s)

    def take_over(self, old: "Sensor") -> None:
        self.pace.take_over(old.pace)
        self.good, self.good_at_s, self.problem = old.good, old.good_at_s, old.problem
        self._last, self._frozen = old._last if old._frozen else None, old._frozen

    def take(
        self, reading: Reading | None, now_s: float, measured_pu: complex, commanded_pu: complex
    ) -> bool:
        """Whether there is a reading to act on. The site's P + jQ shows up a frozen voltage."""
        if reading is not None:
            self.problem = problem_with(reading, now_s - reading.taken_at_s > self._hold_s)
            if self.problem is None and self._is_frozen(reading, now_s, measured_pu, commanded_pu):
                self.problem, self.good = "its reading is frozen", None
            if self.problem is None:
                self.good, self.good_at_s = reading, now_s
                return True
        age_s, refresh_s = now_s - self.good_at_s, 0.0 if self.problem else self.refresh_s
        # Until a slow device's next reply is due, its last one stands, as a late register does.
        if refresh_s and age_s < refresh_s + self._period_s / 2 and self.good:
            return True
        if age_s > max(self._hold_s, 2 * refresh_s + self._period_s):
            self.good = None
        return False

    def _is_frozen(
        self, reading: Reading, now_s: float, measured_pu: complex, commanded_pu: complex
    ) -> bool:
        last, self._last = self._last, reading
        # Beside a meter an inverter has no voltage to go by, so any change is a sign of life.
        if last is None or (
            reading.voltages_pu != last.voltages_pu
            if reading.voltages_pu
            else _signs_of_life(reading) != _signs_of_life(last)
        ):
            self._voltage_since_s = self._reading_since_s = now_s
            self._measured_then, self._commanded_then = measured_pu, commanded_pu
            self._frozen = False
            return False
        if _signs_of_life(reading) != _signs_of_life(last):
            self._reading_since_s, self._commanded_then = now_s, commanded_pu
        voltage_s, reading_s = now_s - self._voltage_since_s, now_s - self._reading_since_s
        if voltage_s < self._frozen_after_s:
            return self._frozen
        power_moved = abs(measured_pu - self._measured_then) > _FROZEN_MOVE_PU
        command_moved = abs(commanded_pu - self._commanded_then) > _FROZEN_MOVE_PU
        voltage_after_s, reading_after_s = self._patience_s(reading)
        self._frozen |= (
            (power_moved and voltage_s >= voltage_after_s)
            or ((power_moved or command_moved) and reading_s >= reading_after_s)
            or (bool(reading.p_w) and reading_s >= max(_FROZEN_S, reading_after_s))
        )
        return self._frozen

    def _patience_s(self, reading: Reading) -> tuple[float, float]:
        """With a voltage that stands still, and with a whole reading that does.

        Two voltages are often equal by chance, so it counts new readings. At dawn the same goes
        for the whole reading: the power hardly moves, and no vars answer a command.
        """
        refresh_s = self.refresh_s or (0.0 if self.pace.known else _UNKNOWN_REFRESH_S)
        by_chance_s = max(self._frozen_after_s, _FROZEN_READINGS * refresh_s)
        rating = reading.rating
        if rating and (reading.p_w or 0.0) >= FULL_VARS_FROM_PU * rating.w_max:
            return by_chance_s, max(self._frozen_after_s, 1.5 * refresh_s)
        return by_chance_s, by_chance_s


def _signs_of_life(reading: Reading) -> tuple[float | None, ...]:
    return reading.p_w, reading.q_var, reading.frequency_hz, reading.energy_wh


def problem_with(reading: Reading, stale: bool = False) -> str | None:
    """Why this reading, taken alone, must not be acted on."""
    if stale:
        return "its reading is stale"
    if reading.state is not _RUNNING:
        return f"it is {reading.state.value}"
    for v_pu in reading.voltages_pu:
        if v_pu is None:
            return "it reports no voltage for a phase in use: check phases and voltage"
        if not PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]:
            return "its voltage is implausible: check nominal_v, voltage and phases"
    if rating := reading.rating:
        if reading.p_w is None:
            return "it reports no power"
        largest = _PLAUSIBLE_POWER_PU * rating.va_max
        if not (-largest <= reading.p_w <= largest and -largest <= (reading.q_var or 0) <= largest):
            return "its power is far above its rating: check w_max and va_max"
    if not -ABNORMAL_HZ <= excess_hz(reading.frequency_hz) <= _PLAUSIBLE_HZ:
        return "the grid's frequency is abnormal"
    return None


def excess_hz(frequency_hz: float | None) -> float:
    """Above the nearer of 50 and 60 Hz."""
    return 0.0 if frequency_hz is None else frequency_hz - (50 if frequency_hz < 55 else 60)
