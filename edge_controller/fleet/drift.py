"""Where a site differs from what was meant, or from the rest of the fleet."""

from collections import Counter
from collections.abc import Collection, Mapping

from edge_controller.control.modes import Mode
from edge_controller.fleet.findings import Finding, finding
from edge_controller.fleet.overview import natural
from edge_controller.site.remote_table import CONTROL_KEYS, Values
from edge_controller.telemetry.summary import Summary

_WRITTEN: dict[str, str] = {
    Mode.CONTROL: "control",
    Mode.SHADOW_DAY: "control",
    Mode.SHADOW: "shadow",
}


def settings_of(summary: Summary) -> Values:
    """The first release sends none, but its summary gives some away."""
    if summary.settings is not None:
        return summary.settings
    mode: Values = {"mode": _WRITTEN[summary.mode]} if summary.mode in _WRITTEN else {}
    return mode | {"v_min_pu": summary.limits_pu[0], "v_max_pu": summary.limits_pu[1]}


class Norm:
    def __init__(self, live: Collection[Summary], intended: Mapping[str, Values]) -> None:
        self._intended = intended
        releases = Counter(summary.release for summary in live)
        self._release = max(releases, key=lambda r: (releases[r], natural(r or "")), default=None)
        # Each site has a plan of its own, so there is no usual one.
        self._usual: Values = {}
        reported = [settings_of(summary) for summary in live]
        for key in CONTROL_KEYS:
            votes = Counter(settings[key] for settings in reported if key in settings)
            for value, count in votes.most_common(1):
                if 2 * count > votes.total():
                    self._usual[key] = value

    def is_planned(self, site: str) -> bool:
        return site in self._intended

    def settings_for(self, site: str) -> Values:
        """What was meant for it or, with no plan, what more than half the sites have."""
        return self._intended.get(site, self._usual)

    def differences(self, summary: Summary) -> list[str]:
        has, wanted = settings_of(summary), self.settings_for(summary.site)
        return [key for key in wanted if key in has and has[key] != wanted[key]]

    def drift_of(self, summary: Summary) -> list[Finding]:
        has, wanted, found = settings_of(summary), self.settings_for(summary.site), []
        against = "should be" if self.is_planned(summary.site) else "most have"
        sentences = [
            "Its plan is not the latest."
            if key == "plan"
            else f"Its {key} is {_shown(has[key])}, and {against} {_shown(wanted[key])}."
            for key in self.differences(summary)
        ]
        if sentences:
            found.append(finding("settings-drift", " ".join(sentences)))
        if summary.release != self._release:
            own, usual = (r or "the first release" for r in (summary.release, self._release))
            found.append(finding("version-drift", f"It runs {own}, and most run {usual}."))
        return found


def _shown(value: str | float | None) -> str:
    return "none" if value is None else value if isinstance(value, str) else f"{value:g}"
