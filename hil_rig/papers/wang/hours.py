"""Cases A-2 and B-2: a cloudy hour between dispatches. Figs. 15 to 18, and 22 to 24."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil_rig.papers.feeders import Data
from hil_rig.papers.loop import excursion_pu, wander
from hil_rig.papers.progress import in_parts
from hil_rig.papers.results import Measurement, Panel, PaperFigure, Result, at_most, within
from hil_rig.papers.wang.aggregator import TEN_KVA, TWENTY_KVA, Aggregator
from hil_rig.papers.wang.feeder import ASSUMED, BAND, DROOP_ALONE, KVA, Feeder
from hil_rig.planning.network import Array

_SECONDS, _DISPATCH_S = 3600, 900
_UNPLUGGED = {"PV-10": range(13 * 60, 19 * 60), "PV-7": range(32 * 60, 38 * 60)}
_MOST_RUNS = 3
_MEETING = 100  # exchanges before the hour
_CLAIM = "the voltage is controlled"
_INJECTS = "The paper's members absorb. Ours are dispatched in the shade, and inject."
_SUN_RETURNS = (
    "On our clouds, a dispatch made in the shade injects vars, and when the sun returns the "
    "paper's droop is too weak to take them back. Its own hour is only in Fig. 11."
)


class _Record(NamedTuple):
    v_pu: Array
    q_kvar: Array  # of each aggregator
    members_kvar: Array
    asked_kvar: Array  # of those members, by their leader


@dataclass(frozen=True, slots=True, kw_only=True)
class _Setting:
    size: int
    load: float
    peak_kw: float
    shown: str = ""  # the aggregator whose members are run
    members_kva: Sequence[float] = ()
    first_figure: int = 0
    recorded_pu: float = 0.0


_MILD = _Setting(size=33, load=0.6, peak_kw=440.0)
_HARD = _Setting(
    size=33,
    load=0.4,
    peak_kw=522.0,
    shown="17",
    members_kva=TEN_KVA,
    first_figure=15,
    recorded_pu=1.066,
)
_LARGE = _Setting(
    size=69,
    load=0.6,
    peak_kw=440.0,
    shown="27",
    members_kva=TWENTY_KVA,
    first_figure=22,
    recorded_pu=1.064,
)


class _Hour:
    def __init__(self, data: Data, setting: _Setting) -> None:
        self._setting, self.feeder = setting, Feeder(data, setting.size)
        self._parts = in_parts(data, _MOST_RUNS)
        clouds = 0.75 + 0.3 * wander(np.random.default_rng(0), _SECONDS, 1, 60)[:, 0]
        self._suns_kw: list[float] = (setting.peak_kw * np.clip(clouds, 0.2, 1)).tolist()
        conditions = [(setting.load, pv_kw) for pv_kw in self._suns_kw[::_DISPATCH_S]]
        self.dispatches, self.failure = self.feeder.dispatches(conditions)

    def for_a_clear_sky(self) -> tuple[_Record, str]:
        one, failure = self.feeder.dispatches([(self._setting.load, self._setting.peak_kw)])
        return self.run(one * len(self.dispatches)), failure

    def run(
        self,
        dispatches: Sequence[Array],
        exchanges: int = 0,
        away: Mapping[str, range] | None = None,
    ) -> _Record:
        """The shown aggregator's members exchange that often in a second."""
        feeder, setting, rows = self.feeder, self._setting, []
        place = feeder.names.index(setting.shown) if exchanges else 0
        aggregator = Aggregator(setting.members_kva, feeder.leaders[place].plan.droop_kvar)
        v_pu, members_kvar = (
            feeder.solve(setting.load, self._suns_kw[0], dispatches[0]),
            np.zeros(0),
        )
        for second, pv_kw in enumerate(next(self._parts).track(self._suns_kw)):
            dispatch_kvar = dispatches[second // _DISPATCH_S]
            q_kvar = feeder.drooped_kvar(dispatch_kvar, pv_kw, v_pu)
            asked_kvar = q_kvar[place]
            unplugged = next((name for name, spell in (away or {}).items() if second in spell), "")
            now = float(dispatch_kvar[place]), pv_kw / KVA, float(v_pu[feeder.buses[place]])
            for _ in range(exchanges if second or not exchanges else _MEETING):
                members_kvar = aggregator.exchange(*now, unplugged)
                q_kvar[place] = members_kvar.sum()
            v_pu = feeder.solve(setting.load, pv_kw, q_kvar)
            rows.append((v_pu, q_kvar, members_kvar, asked_kvar))
        return _Record(*map(np.array, zip(*rows, strict=True)))


def _measured(case: str, quantity: str, value: float, note: str, failure: str) -> Measurement:
    return Measurement(case, quantity, math.nan if failure else value, failure or note)


def _cloudy_hour(data: Data, setting: _Setting, exchanges: int) -> Iterator[Result]:
    hour = _Hour(data, setting)
    feeder, case = hour.feeder, f"{setting.size}-bus, an hour at {exchanges} exchanges a second"
    case = case.replace("1 exchanges", "1 exchange")
    note = (
        f"{ASSUMED} The members at bus {setting.shown} run, on a ring; the other aggregators "
        "follow their leaders at once."
    )
    papers, (clear, failure) = hour.run(hour.dispatches, exchanges), hour.for_a_clear_sky()
    highest = _measured(case, "highest voltage", papers.v_pu.max(), note, hour.failure)
    yield highest.differs(_CLAIM, _SUN_RETURNS, within(setting.recorded_pu, 0.002))
    quantity = "dispatched for a clear sky: pu outside the band"
    yield _measured(case, quantity, excursion_pu(clear.v_pu), ASSUMED, failure).ours(at_most(0.001))
    caption = f"{note} Exchanges a second: {exchanges}, for the paper's 10. {_INJECTS}"
    if hour.failure or failure:
        caption += f" {DROOP_ALONE}"

    def voltages(title: str, record: _Record) -> Panel:
        return Panel("Voltage (pu)", {"bus": feeder.by_bus(record.v_pu)}, title=title, limits=BAND)

    def members(record: _Record) -> list[Panel]:
        each = {f"PV-{k}": q_kvar for k, q_kvar in enumerate(record.members_kvar.T, 1)}
        total = {"given": record.members_kvar.sum(axis=1), "asked": record.asked_kvar}
        return [
            Panel("Injected kvar", each if len(each) <= 10 else {"members": each}),
            Panel("In all (kvar)", total),
        ]

    contents = {
        "Voltages": [
            voltages("The paper's dispatch", papers),
            voltages("Ours, for a clear sky", clear),
        ],
        "Each aggregator's vars": [Panel("Injected kvar", feeder.by_aggregator(papers.q_kvar))],
        f"The members at bus {setting.shown}": members(papers),
    }
    if setting is _HARD:
        plugging = hour.run(hour.dispatches, exchanges, _UNPLUGGED)
        contents["PV-10 and then PV-7 unplugged"] = members(plugging)
        away = [second for spell in _UNPLUGGED.values() for second in spell]
        gap_kvar = np.abs(plugging.members_kvar.sum(axis=1) - papers.members_kvar.sum(axis=1))[away]
        gap_pct = 100 * np.median(gap_kvar / np.maximum(np.abs(papers.asked_kvar[away]), 1e-9))
        gap = _measured(
            case, "a member unplugged: median % change in the total", gap_pct, note, hour.failure
        )
        yield gap.agrees("the total stays the same", at_most(2))
    for number, (title, panels) in enumerate(contents.items(), setting.first_figure):
        yield PaperFigure(
            number=number,
            title=f"{title} in a cloudy hour, {setting.size}-bus",
            caption=caption,
            x_label="Minute",
            x=np.arange(_SECONDS) / 60,
            panels=panels,
        )


def hour_on_33_buses(data: Data) -> Iterator[Result]:
    first, second = in_parts(data, 2)
    hour = _Hour(first, _MILD)
    outside_pu = excursion_pu(hour.run(hour.dispatches).v_pu)
    mild = _measured(
        "33-bus, a mild hour", "pu outside the band", outside_pu, ASSUMED, hour.failure
    )
    yield mild.agrees(_CLAIM, at_most(0.001))
    yield from _cloudy_hour(second, _HARD, 1)


def hour_on_69_buses(data: Data) -> Iterator[Result]:
    return _cloudy_hour(data, _LARGE, 1)


def hours_at_full_rate(data: Data) -> Iterator[Result]:
    for part, setting in zip(in_parts(data, 2), (_HARD, _LARGE), strict=True):
        yield from _cloudy_hour(part, setting, 10)
