"""An acceptance run as text, JSON, JUnit XML and a page."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

from edge_controller.base.control_table import ControlLimits
from edge_controller.base.text import printable
from hil_rig.accept.trial import (
    POWER_TOLERANCE_PU,
    V_TOLERANCE_PU,
    WRITES_PER_DAY,
    Outcome,
    Row,
    cycle_s,
    writes_wait_s,
)
from hil_rig.report.charts import Chart, time_axis, value_axis
from hil_rig.report.pages import render
from sim_plant.vendors import Vendor

_LOG_BYTES = 4000
_UNFINISHED = "The run was cut short before this case ended."


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    gateway: str
    vendor: Vendor
    outcomes: list[Outcome]
    logs: Mapping[str, str]  # by case; for the reader, and no part of the verdict
    limits: ControlLimits
    seconds: float
    ended: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))

    @property
    def counts(self) -> Counter[str]:
        return Counter(outcome.verdict for outcome in self.outcomes)

    @property
    def cut_short(self) -> bool:
        return not all(outcome.finished for outcome in self.outcomes)

    @property
    def passed(self) -> bool:
        return self.counts.keys() - {"skipped", "unable"} == {"passed"}

    @property
    def more_time(self) -> list[str]:
        """What a slow inverter was allowed."""
        vendor, lines = self.vendor, []
        if vendor.refresh_s:
            lines.append(
                f"As {vendor.name}, the inverter renews its readings every {vendor.refresh_s:g} s, "
                f"so a cycle counts as {cycle_s(self.limits.period_s, vendor.refresh_s):g} s."
            )
        if vendor.flash:
            lines.append(
                f"It has {WRITES_PER_DAY} writes a day, so each time allowed is "
                f"{writes_wait_s(vendor):.0f} s longer. With fewer, a gateway is slower."
            )
        return lines

    @property
    def headline(self) -> str:
        counts = self.counts
        word = "Passed" if self.passed else "Failed" if counts["failed"] else "No verdict"
        word += ", but for what the inverter cannot do" * (self.passed and counts["unable"] > 0)
        word = "Cut short" if self.cut_short else word
        kinds = ("failed", "invalid", "passed", "unable", "skipped", "unfinished")
        return f"{word}: " + ", ".join(f"{counts[k]} {k}" for k in kinds if counts[k]) + "."


def log_of(folder: Path) -> str:
    """The end of each gateway's log."""
    tails = []
    for path in sorted(folder.glob("*.log")):
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
            tails += file.read().decode(errors="replace").splitlines()
    return "\n".join(map(printable, tails))


def as_text(run: Run) -> str:
    lines = [
        f"{outcome.case} {outcome.verdict}: {reason}"
        for outcome in run.outcomes
        if outcome.finished and (reason := _reason(outcome))
    ]
    if left := [f"--case {outcome.case}" for outcome in run.outcomes if not outcome.finished]:
        lines.append(f"To run the rest, give another --out and: {' '.join(left)}")
    return "\n".join([*lines, *run.more_time, run.headline])


def as_document(run: Run) -> dict[str, object]:
    return {
        "rows": [asdict(row) for outcome in run.outcomes for row in _rows(outcome)],
        "cases": {outcome.case: outcome.verdict for outcome in run.outcomes},
        "skipped": {o.case: o.skipped for o in run.outcomes if o.skipped},
        "unable": {o.case: o.unable for o in run.outcomes if o.unable and not o.skipped},
        "passed": run.passed,
        "cut_short": run.cut_short,
        "gateway": run.gateway,
        "vendor": run.vendor.name,
        "period_s": run.limits.period_s,
        "cycle_s": cycle_s(run.limits.period_s, run.vendor.refresh_s),
        "writes_wait_s": writes_wait_s(run.vendor),
        "ended": run.ended,
        "seconds": round(run.seconds, 1),
    }


def as_junit(run: Run) -> str:
    counts, root = run.counts, ElementTree.Element("testsuites")
    errors = counts["invalid"] + counts["unfinished"]
    skipped = counts["skipped"] + counts["unable"]
    totals = {"failures": counts["failed"], "errors": errors, "skipped": skipped}
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        {key: str(count) for key, count in totals.items()},
        name="voltwarden acceptance",
        tests=str(len(run.outcomes)),
        time=f"{run.seconds:.1f}",
        timestamp=run.ended,
    )
    properties = ElementTree.SubElement(suite, "properties")
    ElementTree.SubElement(properties, "property", name="vendor", value=run.vendor.name)
    tags = {"failed": "failure", "invalid": "error", "unfinished": "error"}
    tags |= {"skipped": "skipped", "unable": "skipped"}
    for outcome in run.outcomes:
        case = ElementTree.SubElement(
            suite, "testcase", classname="accept", name=outcome.case, time=f"{outcome.seconds:g}"
        )
        if tag := tags.get(outcome.verdict):
            ElementTree.SubElement(case, tag, message=_reason(outcome))
        ElementTree.SubElement(case, "system-out").text = "\n".join(map(_in_words, outcome.rows))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode", xml_declaration=True)


def as_page(run: Run) -> str:
    return render(
        "acceptance.html",
        run=run,
        version=version("voltwarden"),
        tolerances=(f"{V_TOLERANCE_PU:g}", f"{POWER_TOLERANCE_PU:.3g}"),
        reasons={outcome.case: _reason(outcome) for outcome in run.outcomes},
        charts={o.case: _charts(o, run.limits) for o in run.outcomes if o.samples},
    )


def _rows(outcome: Outcome) -> list[Row]:
    """So that a reader of the rows alone cannot take a case with no verdict for a pass."""
    if outcome.finished and not outcome.error:
        return outcome.rows
    row = Row(
        case=outcome.case,
        quantity="runs in which the rig fell behind" if outcome.finished else "runs cut short",
        expected=0,
        tolerance="at most",
        measured=1,
        ok=False,
        note=outcome.error or _UNFINISHED,
    )
    return [*outcome.rows, row]


def _reason(outcome: Outcome) -> str:
    if not outcome.finished:
        return _UNFINISHED
    failed = " ".join(_in_words(row) for row in outcome.rows if not row.ok)
    return outcome.skipped or outcome.error or failed or outcome.unable or ""


def _in_words(row: Row) -> str:
    text = f"{row.quantity}: {row.measured:g}, and should be {row.tolerance} {row.expected:g}."
    return f"{text} {printable(row.note)}".rstrip()


def _charts(outcome: Outcome, limits: ControlLimits) -> list[Chart]:
    times_s, v_pu, q_pu, cut_pu, _ = zip(*outcome.samples, strict=True)
    x = time_axis(0, times_s[-1], lambda time_s: f"{time_s:g} s")
    high_pu, low_pu = limits.v_max_pu, limits.v_min_pu
    voltage = Chart("Voltage", x, value_axis([*v_pu, high_pu + V_TOLERANCE_PU]), "pu")
    power = Chart("Power", x, value_axis([*q_pu, *cut_pu, -0.1, 0.1]))
    power.caption = "pu: vars in blue, curtailment in amber"
    for chart in (voltage, power):
        for kind, *span_s in outcome.faults:
            if kind != "source-step":
                chart.band("band", span_s, [chart.y.low] * 2, [chart.y.high] * 2)
    for limit_pu, beyond_pu in ((high_pu, V_TOLERANCE_PU), (low_pu, -V_TOLERANCE_PU)):
        if limit_pu + beyond_pu >= voltage.y.low:
            voltage.level("limit", limit_pu, "the limit")
            voltage.level("limit faint", limit_pu + beyond_pu, "the limit and its tolerance")
    voltage.line("line", times_s, v_pu)
    power.line("second", times_s, cut_pu)
    power.line("line", times_s, q_pu)
    return [voltage, power]
