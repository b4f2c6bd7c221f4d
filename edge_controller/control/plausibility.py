"""Screen one device's readings, so that only those worth believing reach a law."""

import math

from edge_controller.control.signals import Reading, State

# Beyond these no inverter stays on the grid. Half, 1/sqrt(3) and sqrt(3) of nominal lie outside.
PLAUSIBLE_PU = (0.7, 1.3)
_PLAUSIBLE_POWER_PU = 1.5
# From 50 or 60 Hz.
HIGH_HZ = 0.2  # where EN 50549 has generators start to shed power
ABNORMAL_HZ = 0.5
_PLAUSIBLE_HZ = 4.0

_RUNNING = State.RUNNING
ASLEEP = f"it is {State.ASLEEP.value}"  # a reason to stand back, but no alarm

_FROZEN_CYCLES = 15
_FROZEN_MOVE_PU = 0.2  # a change in P or Q that every real voltage answers to
_FROZEN_S = 60.0  # for a reading in which nothing at all moves


class Sensor:
    def __init__(self, period_s: float, response_s: float, hold_s: float) -> None:
        self._hold_s = hold_s
        self._frozen_after_s = max(_FROZEN_CYCLES * period_s, 3 * response_s, 5.0)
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

    def take_over(self, old: "Sensor") -> None:
        self.good, self.good_at_s, self.problem = old.good, old.good_at_s, old.problem
        self._last, self._frozen = old._last if old._frozen else None, old._frozen

    def take(
        self, reading: Reading | None, now_s: float, measured_pu: complex, commanded_pu: complex
    ) -> bool:
        """Whether the reading is good. The site's power, P + jQ, shows up a frozen voltage."""
        if reading is not None:
            self.problem = problem_with(reading, now_s - reading.taken_at_s > self._hold_s)
            if self.problem is None and self._is_frozen(reading, now_s, measured_pu, commanded_pu):
                self.problem, self.good = "its reading is frozen", None
            if self.problem is None:
                self.good, self.good_at_s = reading, now_s
                return True
        if now_s - self.good_at_s > self._hold_s:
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
        power_moved = abs(measured_pu - self._measured_then) > _FROZEN_MOVE_PU
        command_moved = abs(commanded_pu - self._commanded_then) > _FROZEN_MOVE_PU
        self._frozen |= (
            (power_moved and voltage_s >= self._frozen_after_s)
            or (command_moved and reading_s >= self._frozen_after_s)
            or (bool(reading.p_w) and reading_s >= max(_FROZEN_S, self._frozen_after_s))
        )
        return self._frozen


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
