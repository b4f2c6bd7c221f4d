"""A first scenario for a feeder, with a comment on each thing that it had to assume."""

import re
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.base.tables.series import Series
from edge_controller.base.text import printable, some
from hil_rig.benches.outputs import writing
from hil_rig.study.starter.draft import Starter
from hil_rig.study.starter.weather import Wanted, choose_weather
from sim_plant.grid.feeder import Feeder, PowerFlowError
from sim_plant.grid.frequency import likely_frequency
from sim_plant.grid.model import load_model, shapes_in
from sim_plant.grid.placement import Customer, find_customers, unsupplied_loads
from sim_plant.grid.sanity import doubts_about, require_a_solution
from sim_plant.grid.statement import bases
from sim_plant.grid.terminals import Terminals
from sim_plant.grid.topology import Tree, read_tree
from sim_plant.plant import time_of_day
from sim_plant.scenario import FeederSettings
from sim_plant.weather import common_load, metered, own_loads

EXAMPLE = ("street24.dss", "demo.toml")  # the model, and a scenario of one minute for it
_DATA = Path(__file__).parents[2] / "data"
_SIZES = (1.0, 1.5, 2.0, 3.0, 4.0)  # kVA for each kW of load
_STRESS_PU = 0.02  # beyond the limit
# So that a comparison takes minutes.
_MOST_SITES = 300
_SITE_SECONDS = 180_000
_SETTLE_S = 120
_LUMPED = re.compile(r"feeder|fdr|aggreg|lump|other|equiv")


@contextmanager
def example_beside(path: Path) -> Iterator[Path]:
    """Copy the example's files, and give its model. If the work fails, no new copy is left."""
    made: list[Path] = []
    try:
        for name in EXAMPLE:
            copy, text = path.with_name(name), (_DATA / name).read_bytes()
            with writing(copy, "--out"):
                if copy == path or (copy.exists() and copy.read_bytes() != text):
                    raise InputError(
                        f"{copy} is taken, and the example needs that name. "
                        "Give --out a file in another folder."
                    )
                if not copy.exists():
                    with copy.open("xb") as file:
                        made.append(copy)
                        file.write(text)
        yield path.with_name(EXAMPLE[0])
    except BaseException:
        for copy in made:
            copy.unlink()
        raise


def write_up(
    master: Path, path: Path, wanted: Wanted, sites: Path | None, tell: Callable[[str], None]
) -> Starter:
    starter = Starter(path)
    if not master.is_file():
        raise InputError(f"There is no file {master}. Name the model's master file.")
    shapes = _read_model(starter, master, sites, tell)
    sun = choose_weather(starter, wanted, shapes)
    _window(starter, sun, 1)
    tell("Placing the inverters.")
    feeder = starter.feeder()
    _window(starter, sun, len(feeder.sites))
    _survey(starter, feeder, tell)
    return starter


def _read_model(
    starter: Starter, master: Path, sites: Path | None, tell: Callable[[str], None]
) -> str | None:
    """It gives the kind of the model's load shapes."""
    tell(f"Reading {printable(master.name)}.")
    script = load_model(FeederSettings.model_construct(file=master), 1.0, master)
    dss = script.engine
    tell(f"Finding the customers on its {dss.Circuit.NumBuses():,} buses, and their bases.")
    tree = read_tree(dss)
    terminals = Terminals(script, tree)
    customers = find_customers(dss, terminals)
    starter.put("feeder.file", master)
    _place(starter, dss, tree, customers, sites)
    if not (customers or "pv" in starter.tables):
        dead = unsupplied_loads(dss, terminals)
        fix = f"Connect {printable(some(dead))} to the source" if dead else "Give --sites"
        raise InputError(f"{master}: it has no supplied load to put solar on. {fix}.")
    frequency_hz = dss.Solution.Frequency()
    if not script.names_frequency:
        served = [terminal for customer in customers for terminal in customer.terminals]
        end = next(reversed(tree.parents))  # which stands for them where there are no loads
        served = served or terminals.serving(end, terminals.nodes(end), len(terminals.nodes(end)))
        frequency_hz, why = likely_frequency(script, served)
        comment = f"assumed: the model names none, and {why}"
        starter.put("feeder.frequency_hz", frequency_hz, comment)
        starter.findings.append(
            f"The model names no frequency. {frequency_hz} Hz and the limits of "
            f"{_standard(frequency_hz)} are assumed, since {why}. If that is wrong, change "
            "feeder.frequency_hz and control.standard."
        )
    _equipment(starter, frequency_hz)
    return shapes_in(dss)


def _place(
    starter: Starter, dss: Any, tree: Tree, customers: list[Customer], sites: Path | None
) -> None:
    if sites:
        starter.put("pv.sites", sites)
    if systems := sum(1 for _ in dss.PVsystems):
        starter.put("pv.existing", True, f"the model's {systems} PV systems are inverters")
    if sites or systems or not customers:
        return
    starter.put("pv.per_load", 1.0)
    if lumped := _lumped(customers, tree):
        names = [re.sub(r"([\[*?])", r"[\1]", customer.name) for customer in lumped]
        starter.put("pv.skip", names, "these seem to stand for other feeders, and get no solar")
    count = sum(len(customer.terminals) for customer in customers)
    share = min(round(_MOST_SITES / count, 3), 1.0) or 0.001
    starter.put("pv.share", share, "assumed: the share of customers with solar")


def _lumped(customers: list[Customer], tree: Tree) -> list[Customer]:
    """Far larger than the rest, and either named so or next to the source."""
    usual_kw, total_kw = statistics.median(c.kw for c in customers), sum(c.kw for c in customers)
    by_bus: dict[str | None, int] = {None: 0}
    for bus, parent in tree.parents.items():
        by_bus[bus] = by_bus[parent] + 1
    depths = [by_bus[customer.terminals[0].bus] for customer in customers]
    near = min(depths) + 1
    return [
        customer
        for customer, depth in zip(customers, depths, strict=True)
        if (_LUMPED.search(customer.name) and customer.kw > 3 * usual_kw)
        or (depth <= near and customer.kw > max(10 * usual_kw, 0.1 * total_kw))
    ]


def _standard(frequency_hz: float) -> str:
    return "en-50160" if frequency_hz < 55 else "ansi-c84.1"


def _equipment(starter: Starter, frequency_hz: float) -> None:
    starter.put("inverter.lag_s", 1.0, "assumed: edge-controller probe measures the real response")
    starter.put("inverter.trips", False, "true adds the IEEE 1547 voltage trips")
    comment = f"the limits, as is usual at {frequency_hz:g} Hz"
    starter.put("control.standard", _standard(frequency_hz), comment)
    starter.put("control.period_s", 1.0)
    comment = "assumed: the most of a day's energy that caps may cost a site"
    starter.put("control.max_energy_loss_pct", 10, comment)


def _window(starter: Starter, sun: Series | None, sites: int) -> None:
    """The stretch of the day with the most sun and the most clouds."""
    minutes = min(max(_SITE_SECONDS // sites // 300 * 5, 10), 60)
    start_s, comment = 12 * 3600 - 30 * minutes, ""
    if sun:
        levels = np.array([sun.sun_at(time_s) for time_s in range(0, 86400, 5)])
        stress = np.cumsum(levels**4 + 2 * levels * np.abs(np.diff(levels, prepend=levels[0])))
        sums = stress[12 * minutes :] - stress[: -12 * minutes]
        start_s = max(60 * int(np.argmax(sums[::12])), _SETTLE_S)
        comment = f"the profile's hardest {minutes} minutes, and two to settle"
    starter.put("time.start", time_of_day(start_s - _SETTLE_S), comment)
    starter.put("time.end", time_of_day(min(start_s + 60 * minutes, 86400)))
    starter.put("time.settle_s", _SETTLE_S)


def _survey(starter: Starter, feeder: Feeder, tell: Callable[[str], None]) -> None:
    """Size the solar if a rule places it, and note what the user should know."""
    scenario, kva = feeder.scenario, np.array([site.kva for site in feeder.sites])
    limits, by_rule = scenario.control, scenario.pv.per_load is not None
    feeder.set_clock(0)
    meters, start_s = metered(scenario, feeder), scenario.time.start
    own_levels = {name: own.at(start_s) for name, own in own_loads(scenario, feeder).items()}
    feeder.set_loads(common_load(scenario).at(start_s), own_levels)
    tell("Checking the model with no solar.")
    try:
        require_a_solution(feeder)
    except PowerFlowError as error:
        raise InputError(str(error)) from None
    doubts = doubts_about(feeder)
    tell("Trying it in full sun.")
    size, peak_pu = 1.0, None
    for trial in _SIZES if by_rule else (1.0,):
        try:
            peak_pu, size = feeder.solve(scenario.pv.scale * trial * kva, 0 * kva)[0].max(), trial
        except PowerFlowError:
            break
        if peak_pu > limits.v_max_pu + _STRESS_PU:
            break
    if by_rule:
        comment = "assumed: kVA for each kW of load, sized to stress the feeder"
        starter.put("pv.per_load", size, comment)
    findings, plural = starter.findings, "s" * (len(feeder.customers) != 1)
    findings.insert(
        0,
        f"{len(feeder.tree.parents)} buses and {len(feeder.customers)} customer{plural} at "
        f"{feeder.frequency_hz:g} Hz, with {len(kva)} inverter{'s' * (len(kva) != 1)} of "
        f"{size * kva.sum():,.0f} kVA in all.",
    )
    findings += [*(meters.about if meters else ()), *bases(feeder)]
    findings += [f"No solar on {printable(name)}, a lumped load." for name in scenario.pv.skip]
    if peak_pu is None:
        findings.append("At full sun the power flow has no solution. Lower pv.growth.")
    else:
        findings.append(f"At full sun with no control, the highest voltage is {peak_pu:.3f} pu.")
    findings += [f"Warning: {doubt}" for doubt in doubts]
