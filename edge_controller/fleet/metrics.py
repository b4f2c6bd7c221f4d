"""The fleet as Prometheus metrics. `docs/pilot/watching.md` lists them.

What a gateway serves too has the same name, so that one alert rule does for both.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_controller.control.modes import Mode
from edge_controller.fleet.findings import rank
from edge_controller.fleet.view import Row

Samples = Iterable[tuple[tuple[str, ...], float | None]]  # further labels, and the value


def _in_units(thousands: float | None) -> float | None:
    return None if thousands is None else round(1000 * thousands, 3)


def _stepped_down(row: Row) -> bool:
    return bool(row["law"]) and any(found["code"] == "fallen-back" for found in row["findings"])


# Of a site that is heard. By metric: its help, and its value.
_LIVE: dict[str, tuple[str, Callable[[Row], float | None]]] = {
    "healthy": ("1 if its /healthz passes.", lambda row: row["healthy"]),
    "asleep": ("1 during the night.", lambda row: row["asleep"]),
    "alarms": ("Alarms that stand, up to five.", lambda row: len(row["alarms"])),
    "stepped_down": ("1 under a lesser law than its own.", _stepped_down),
    "voltage_low_pu": ("Its lowest voltage.", lambda row: (row["voltage_pu"] or [None])[0]),
    "voltage_high_pu": ("Its highest voltage.", lambda row: (row["voltage_pu"] or [None])[-1]),
    "voltage_min_pu": ("The lower limit.", lambda row: row["limits_pu"][0]),
    "voltage_max_pu": ("The upper limit.", lambda row: row["limits_pu"][1]),
    "nominal_volts": ("The volts of 1 pu.", lambda row: row["nominal_v"]),
    "cap_pu": ("The cap in force, per unit of rated watts.", lambda row: row["cap_pu"]),
    "power_watts": ("Its inverters' output.", lambda row: _in_units(row["p_kw"])),
    "reactive_vars": ("Their vars. Negative absorbs.", lambda row: _in_units(row["q_kvar"])),
    "energy_lost_kwh": ("What our set-points have cost today.", lambda row: row["lost_kwh"]),
    "energy_available_kwh": ("What it could have given today.", lambda row: row["available_kwh"]),
}


class _Metrics(Collector):
    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = document

    def collect(self) -> Iterator[Metric]:
        document, rows = self._document, self._document["sites"]
        for name, meaning in [
            ("connected", "1 while the broker is heard."),
            ("file_problems", "Faults in reading or writing the desk's files."),
        ]:
            yield GaugeMetricFamily(f"voltwarden_fleet_{name}", meaning, float(document[name]))
        yield _family(rows, "heard", "1 unless it is silent.", lambda row: [((), row["live"])])
        meaning = "The time since its last summary."
        yield _family(rows, "heard_age_seconds", meaning, lambda row: [((), row["age_s"])])
        yield _family(rows, "finding", "1 for each that stands.", _findings, "code", "severity")

        live = [row for row in rows if row["live"]]
        for name, (meaning, value) in _LIVE.items():
            family = GaugeMetricFamily(f"voltwarden_{name}", meaning, labels=["site"])
            for row in live:
                if (known := value(row)) is not None:
                    family.add_metric([row["site"]], float(known))
            yield family
        yield _family(live, "mode", "1 for the mode in force.", _modes, "mode")
        yield _family(live, "law", "1 for the active law.", _law, "law")
        yield _family(live, "info", "Always 1.", _info, "group", "release")
        meaning = "When an alarm that stands began, in Unix time. The earliest of each code."
        yield _family(live, "alarm_start_time_seconds", meaning, _starts, "code", "severity")


def _family(
    rows: Iterable[Row], name: str, meaning: str, samples: Callable[[Row], Samples], *labels: str
) -> Metric:
    """What is not known is left out, and never 0."""
    family = GaugeMetricFamily(f"voltwarden_{name}", meaning, labels=["site", *labels])
    for row in rows:
        for labelled, value in samples(row):
            if value is not None:
                family.add_metric([row["site"], *labelled], float(value))
    return family


def _findings(row: Row) -> Samples:
    mildest_first = sorted(row["findings"], key=lambda found: -rank(found["severity"]))
    return [(pair, 1) for pair in {f["code"]: f["severity"] for f in mildest_first}.items()]


def _starts(row: Row) -> Samples:
    latest_first = sorted(row["alarm_details"], key=lambda alarm: -alarm["since_unix_s"])
    earliest = {alarm["code"]: alarm for alarm in latest_first}
    return [((code, alarm["severity"]), alarm["since_unix_s"]) for code, alarm in earliest.items()]


def _modes(row: Row) -> Samples:
    return [((mode.value,), mode == row["mode"]) for mode in Mode]


def _law(row: Row) -> Samples:
    return [((row["law"],), 1)] if row["law"] else []


def _info(row: Row) -> Samples:
    return [((row["group"], row["release"] or "first"), 1)]


def metrics_of(document: Mapping[str, Any]) -> bytes:
    return generate_latest(_Metrics(document))
