"""The status as Prometheus metrics. `docs/pilot/watching.md` lists them."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_controller.control.modes import Mode
from edge_controller.limits.energy import METHOD

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# By metric: its key in the status, and its help.
_SITE = {
    "healthy": ("healthy", "1 if /healthz passes."),
    "asleep": ("asleep", "1 during the night."),
    "voltage_high_pu": ("v_high_pu", "The site's highest voltage."),
    "voltage_low_pu": ("v_low_pu", "The site's lowest voltage."),
    "voltage_max_pu": ("v_max_pu", "The upper limit."),
    "voltage_min_pu": ("v_min_pu", "The lower limit."),
    "var_share": ("var_share", "The law's share of the var limit. Negative absorbs."),
    "cap_pu": ("cap_pu", "The law's cap, per unit of rated watts."),
    "cycle_seconds": ("cycle_s", "How long the last cycle took."),
    "cycle_age_seconds": ("age_s", "The time since the last cycle."),
}
_INVERTER = {
    "inverter_power_watts": ("p_w", "Measured output."),
    "inverter_reactive_vars": ("q_var", "Measured vars. Negative absorbs."),
    "inverter_cap_watts": ("cap_w", "The cap that is commanded."),
    "inverter_ceiling_watts": ("ceiling_w", "Another master's limit."),
    "inverter_set_point_vars": ("q_set_var", "The vars that are commanded."),
    "inverter_writes_left": ("writes_left", "Of max_writes_per_day, in the last 24 hours."),
}
_BATTERY = {
    "battery_charging_watts": ("charging_w", "Negative discharges."),
    "battery_charge_pu": ("charge_pu", "The state of charge, from 0 to 1."),
}
_ENERGY = {
    "energy_lost_kwh": ("lost_kwh", f"What our set-points have cost today. {METHOD}"),
    "energy_available_kwh": ("available_kwh", "What the site could have given today."),
    "energy_budget_pct": ("budget_pct", "The most of that which it may lose."),
}
_COUNTS = {
    "cycles": "Cycles made.",
    "skipped_cycles": "Late cycles that were skipped.",
    "modbus_writes": "Modbus writes sent.",
}


class _Metrics(Collector):
    def __init__(self, status: Mapping[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, inverters = self._status, self._status["inverters"]
        for name, (key, meaning) in _SITE.items():
            yield self._family(name, meaning, status[key])
        for name, (key, meaning) in _ENERGY.items():
            yield self._family(name, meaning, status["energy"][key])
        for name, meaning in _COUNTS.items():
            yield self._family(f"{name}_total", meaning, status[name])
        for name, (key, meaning) in _INVERTER.items():
            yield self._family(name, meaning, {n: inverters[n][key] for n in inverters}, "inverter")
        batteries = {name: i["battery"] for name, i in inverters.items() if i["battery"]}
        for name, (key, meaning) in _BATTERY.items():
            yield self._family(name, meaning, {n: batteries[n][key] for n in batteries}, "inverter")
        online = {name: inverter["state"] != "offline" for name, inverter in inverters.items()}
        yield self._family("inverter_online", "1 if it answers.", online, "inverter")
        modes = {mode.value: mode == status["mode"] for mode in Mode}
        yield self._family("mode", "1 for the mode in force.", modes, "mode")
        laws = {law: law == status["law"] for law in status["ladder"]}
        yield self._family("law", "1 for the active law.", laws, "law")
        below = status["law"] not in (None, status["ladder"][0])
        yield self._family("stepped_down", "1 under a lesser law than the site file's.", below)
        yield self._family("alarms", "Alarms that stand.", len(status["alarms"]))
        yield self._alarm_starts()
        yield self._family("peers", "Peers heard of late.", len(status["peers"]))
        dropped = status["dropped_messages"]
        yield self._family("dropped_messages_total", "Messages dropped.", dropped, "reason")

    def _alarm_starts(self) -> Metric:
        family = GaugeMetricFamily(
            "voltwarden_alarm_start_time_seconds",
            "When an alarm that stands began, in Unix time. The earliest of each code.",
            labels=["site", "code", "severity"],
        )
        latest_first = sorted(self._status["alarm_details"], key=lambda a: -a["since_unix_s"])
        for code, alarm in {alarm["code"]: alarm for alarm in latest_first}.items():
            family.add_metric(
                [self._status["site"], code, alarm["severity"]], alarm["since_unix_s"]
            )
        return family

    def _family(self, name: str, meaning: str, values: Any, label: str | None = None) -> Metric:
        """What is not known is left out, and never 0."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"voltwarden_{name}", meaning, labels=["site", *filter(None, [label])])
        for labelled, value in values.items() if label else [(None, values)]:
            if value is not None:
                family.add_metric([self._status["site"], *filter(None, [labelled])], float(value))
        return family


def metrics_of(status: Mapping[str, Any]) -> bytes:
    return generate_latest(_Metrics(status))
