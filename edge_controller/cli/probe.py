"""The commissioning step test. `docs/pilot/commissioning.md` says what it does and reports."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from statistics import fmean

from edge_controller.base.cli import finish
from edge_controller.cli.probe_report import Findings
from edge_controller.cli.step_response import Level, Step, timing, volts_per_var
from edge_controller.control.plausibility import HIGH_HZ, excess_hz, problem_with
from edge_controller.control.signals import InverterSetPoint, Rating, Reading
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.modbus.unit import BusyError, RefusedError
from edge_controller.drivers.sunspec import var_modes
from edge_controller.drivers.sunspec.scanned import ScannedDevice, find
from edge_controller.drivers.sunspec.writer import SetPointWriter
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from sunspec_maps import own_modes

_VAR_STEP_PU = 0.2
_WATT_STEP_PU = 0.08  # it takes two
LEAST_POWER_PU = 0.1  # below it an inverter need not give the var step
VOLTAGE_PU = (0.88, 1.15)
_SAMPLE_S = 0.1
_SHORTEST_S = 4.0  # of a step; many devices update their readings only once a second
_PATIENCE_S = 35.0  # IEEE 1547 allows 30 s to act on a setting
_LONGEST_S = 90.0
_HIGH_FREQUENCY_S = 900
_VAR_STEPS = (4, 8)  # it goes on beyond the first number while the voltage is unclear

PLAN = f"""\
The probe writes to each inverter in turn, in shadow mode too. For about a minute each, it steps
the vars by {_VAR_STEP_PU:.0%} of the rating and lowers the watts by {2 * _WATT_STEP_PU:.0%}. \
Then it puts every setting back as it was.
It never lifts a limit that another master has set."""


class ProbeError(Exception):
    """The probe cannot go on."""


async def probe(site: SiteFile, say: Callable[[str], None]) -> list[Findings]:
    results = []
    with closing(Buses()) as buses:
        for inverter in site.inverter:
            found = Findings(inverter.name)
            try:
                driver = await find(unit_for(inverter, buses), inverter)
                meter = await find(unit_for(site.meter, buses), site.meter) if site.meter else None
                await _Probe(site, inverter, driver, meter, found, say).run()
            except (TransportError, RefusedError, ProbeError) as error:
                found.failure = f"it could not be probed, because {error}."
            results.append(found)
    return results


class _Probe:
    def __init__(
        self,
        site: SiteFile,
        inverter: InverterSettings,
        driver: ScannedDevice,
        meter: ScannedDevice | None,
        found: Findings,
        say: Callable[[str], None],
    ) -> None:
        if not driver.controls.channels or not driver.rating:
            raise ProbeError("it can only be monitored: edge-controller scan says why")
        self._control = site.control
        self._driver, self._meter, self._found = driver, meter, found
        self._rating: Rating = driver.rating
        self._say: Callable[[str], None] = lambda what: say(f"{inverter.name}: {what}...")
        self._writer = SetPointWriter(site, inverter)
        self._set_point = InverterSetPoint()
        self._step_var = 0.0

    async def run(self) -> None:
        await self._writer.watch(self._driver, always=True)
        first = await self._read()
        if _watts(first) < LEAST_POWER_PU * self._rating.w_max:
            raise ProbeError(f"it gives under {LEAST_POWER_PU:.0%} of its watts: wait for sun")
        try:
            await self._step_vars(absorb=_voltage_pu(first) > 1)
            await self._step_watts()
            await self._test_timer()
        except ProbeError:
            await self._sit_out_high_frequency()
            raise
        finally:
            await finish(self._restore())
        self._conclude()

    async def _step_vars(self, absorb: bool) -> None:
        rating, found, profile = self._rating, self._found, self._driver.unit.profile
        size_var = min(
            min(_VAR_STEP_PU, self._control.max_var_pu) * rating.va_max,
            rating.var_absorb_max if absorb else rating.var_inject_max,
        )
        if (barred := self._writer.vars_barred(self._driver)) or not size_var:
            reason = barred or "it takes no var set-point, or max_var_pu is 0"
            found.warnings.append(f"Vars were not tried, because {reason}.")
            return
        self._say("stepping vars")
        step_var = self._step_var = -size_var if absorb else size_var
        await self._hold(InverterSetPoint(q_var=0.0), _vars, 0.0)
        steps: list[Step] = []
        levels: list[Level] = []
        slope = None
        while len(steps) < _VAR_STEPS[0] or (slope is None and len(steps) < _VAR_STEPS[1]):
            q_var = 0.0 if len(steps) % 2 else step_var
            step, readings = await self._hold(InverterSetPoint(q_var=q_var), _vars, size_var)
            reported = readings[-1].q_var is not None
            if reported and abs(step.change) < size_var / 4:
                found.obeys_vars = None if steps else False
                found.warnings += ["The sun faded during the var steps. Probe again."] * bool(steps)
                return
            steps.append(step)
            levels += [self._level(reading, q_var) for reading in readings[len(readings) // 2 :]]
            slope = volts_per_var(levels) if len(steps) >= _VAR_STEPS[0] else None

        ratio = steps[0].change / step_var if reported else 1.0
        found.obeys_vars = True if reported or slope else None
        found.timing = timing(steps) if reported else None
        if not 0.75 < abs(ratio) < 1.25:
            found.warnings.append(
                f"It gave {abs(ratio):.0%} of the vars asked for. Check var_base and its ratings."
            )
        if slope:
            found.volts_per_kvar = 1000 * abs(slope / ratio)
            found.command_sign = profile.command_sign * _sign(slope)
            found.measured_sign = profile.measured_sign * _sign(slope * ratio) if reported else None
        else:
            found.warnings.append(
                "The voltage did not answer clearly, so the signs are unproven. The grid is stiff "
                "here, or the sky is changing: probe again under a steady one."
                + " One sign is wrong: it reports the opposite of its command."
                * (ratio < 0)
            )

    async def _step_watts(self) -> None:
        rating, found = self._rating, self._found
        size_w, p_w = _WATT_STEP_PU * rating.w_max, _watts(await self._read())
        lowest_pu = max(rating.lowest_cap_pu, 1 - self._control.max_curtail_pu, LEAST_POWER_PU)
        if p_w - 2 * size_w < lowest_pu * rating.w_max:
            found.warnings.append(
                "The watt cap was not tried: it takes none, max_curtail_pu leaves no room, or "
                "there is too little sun."
            )
            return
        self._say("stepping watts")
        # The first step only makes the cap bite, so that the second starts from a known place.
        for cap_w in (p_w - size_w, p_w - 2 * size_w):
            step, _ = await self._hold(replace(self._set_point, cap_w=cap_w), _watts, size_w)
            if abs(step.after - cap_w) > size_w / 2:
                found.obeys_cap = False if step.after > cap_w else None
                if found.obeys_cap is None:
                    found.warnings.append("The sun faded during the watt steps. Probe again.")
                return
        found.obeys_cap, watts = True, timing([step])
        if not found.timing or watts.response_s > found.timing.response_s + 1:
            found.timing = watts  # one step is a rough measure, so it must be clearly slower

    async def _test_timer(self) -> None:
        found, driver = self._found, self._driver
        if not found.timing:
            return
        if any(c.block.value(c.function.timer) is None for c in driver.controls.channels):
            found.timer_works = False
            return
        self._say("waiting for the revert timer")
        settle_s = 2 * found.timing.response_s + 1
        self._writer.revert_s = max(math.ceil(3 * self._control.period_s), 3)
        self._writer.attach()
        tries_vars = found.obeys_vars and (await self._read()).q_var is not None
        q_var = self._step_var if tries_vars else None
        # Under another master's limit, a timer that ran out could lift that too.
        tries_cap = found.obeys_cap and self._writer.ceiling_pu(driver) is None
        cap_w = self._set_point.cap_w if tries_cap else None
        _, held = await self._hold(
            InverterSetPoint(q_var=q_var, cap_w=cap_w), _vars, abs(q_var or 0)
        )
        # In silence, as a dead gateway would be: on some devices any request restarts the timer.
        await asyncio.sleep(self._writer.revert_s + settle_s)
        after, verdicts = await self._read(), []
        if q_var and _watts(after) >= LEAST_POWER_PU * self._rating.w_max:
            verdicts.append(abs(_vars(after) - _vars(held[-1])) > abs(q_var) / 2)
        slack_w = _WATT_STEP_PU * self._rating.w_max / 4
        if cap_w and _watts(after) > cap_w - slack_w:  # under a cloud, nothing shows
            verdicts.append(_watts(after) > cap_w + slack_w)
        found.timer_works = all(verdicts) if verdicts else None

    async def _hold(
        self, set_point: InverterSetPoint, quantity: Callable[[Reading], float], size: float
    ) -> tuple[Step, list[Reading]]:
        """Command, and watch until the quantity has moved by about `size` and come to rest."""
        step = Step(quantity(await self._read()), [], [])
        readings: list[Reading] = []
        self._set_point = set_point
        await self._apply()
        began_s = time.monotonic()
        while True:
            if problems := self._writer.problems():
                raise ProbeError(problems[0])
            if any(map(self._writer.gives_way, self._driver.controls.channels)):
                raise ProbeError("another master keeps changing its set-points")
            if set_point.q_var and (barred := self._writer.vars_barred(self._driver)):
                raise ProbeError(barred)
            await asyncio.sleep(_SAMPLE_S)
            reading = await self._read()
            elapsed_s = time.monotonic() - began_s
            step.times_s.append(elapsed_s)
            step.values.append(quantity(reading))
            if not readings or replace(reading, taken_at_s=0) != replace(
                readings[-1], taken_at_s=0
            ):
                readings.append(reading)  # a repeated sample is no new evidence
            blind = quantity is _vars and reading.q_var is None
            if abs(step.change) > size / 4 and size:
                done = step.settled or elapsed_s > _LONGEST_S
            elif size:
                done = elapsed_s > (2 * _SHORTEST_S if blind else _PATIENCE_S)
            else:
                done = abs(step.change) < 0.02 * self._rating.va_max or step.settled
            if (done and elapsed_s >= _SHORTEST_S) or elapsed_s > _LONGEST_S:
                return step, readings
            await self._apply()

    async def _apply(self) -> None:
        with suppress(BusyError):  # it becomes a problem if it lasts
            await self._writer.apply(self._driver, self._set_point)

    async def _read(self) -> Reading:
        """The inverter's power with the site's voltage. One bad sample is passed over."""
        for _ in range(3):
            reading = self._writer.see(self._driver, await self._driver.read())
            if self._meter:
                reading = replace(reading, voltages_pu=(await self._meter.read()).voltages_pu)
            if not (problem := problem_with(reading)):
                break
            await asyncio.sleep(_SAMPLE_S)
        else:
            raise ProbeError(problem)
        if excess_hz(reading.frequency_hz) > HIGH_HZ:
            raise ProbeError("the grid's frequency is high")
        if not VOLTAGE_PU[0] < _voltage_pu(reading) < VOLTAGE_PU[1]:
            raise ProbeError(f"its voltage is at {_voltage_pu(reading):.2f} pu")
        return reading

    def _level(self, reading: Reading, q_var: float) -> Level:
        voltage_v = _voltage_pu(reading) * (self._meter or self._driver).settings.nominal_v
        return Level(reading.taken_at_s, q_var, _watts(reading) / self._rating.w_max, voltage_v)

    async def _sit_out_high_frequency(self) -> None:
        """To let go of the cap would raise the power. Ctrl-C overrides that."""
        with suppress(TransportError):
            for second in range(_HIGH_FREQUENCY_S if self._set_point.cap_w else 0):
                if excess_hz((await self._driver.read()).frequency_hz) <= HIGH_HZ:
                    return
                if not second:
                    self._say("holding the cap while the frequency is high")
                await self._writer.apply(self._driver, self._set_point)
                await asyncio.sleep(1)

    async def _restore(self) -> None:
        self._say("restoring")
        try:
            await self._writer.release(self._driver)
            await var_modes.refresh(self._driver)
        except (TransportError, RefusedError) as error:
            warning = f"It was not restored, because {error}. Run edge-controller release."
            self._found.warnings.append(warning)
            self._say(warning.rstrip("."))
            raise

    def _conclude(self) -> None:
        found = self._found
        modes = own_modes.VAR_MODES + own_modes.WATT_MODES
        found.falls_back_to = own_modes.names(own_modes.switched_on(self._driver.device, modes))
        if not any(name.startswith("volt") for name in found.falls_back_to):
            found.warnings.append(
                "When released it does no voltage control at all, which is the factory setting. "
                "Ask the utility whether its volt-var and volt-watt curves should be on."
            )
        if found.timer_works is False:
            found.warnings.append(
                "It has no working revert timer, so a set-point outlives a dead gateway. "
                "Have the service run edge-controller release whenever the daemon ends."
            )
        if False in (found.obeys_vars, found.obeys_cap):
            found.failure = (
                "it acknowledges commands and does not obey them. Allow control over Modbus in "
                "its own interface, and check that nothing else commands it."
            )


def _vars(reading: Reading) -> float:
    return reading.q_var or 0.0


def _watts(reading: Reading) -> float:
    return reading.p_w or 0.0


def _voltage_pu(reading: Reading) -> float:
    return fmean(v_pu for v_pu in reading.voltages_pu if v_pu is not None)


def _sign(number: float) -> int:
    return 1 if number > 0 else -1
