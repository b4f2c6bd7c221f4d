"""What a plan did, and what its user must do next, in words."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edge_controller.base.text import printable
from hil_rig.planning.site_files import Document

_MOST_NAMES = 8  # in a line, unless each of them needs a visit


@dataclass(slots=True)
class Outcome:
    sites: dict[str, Document] = field(default_factory=dict)
    new: list[str] = field(default_factory=list)
    revoked: list[str] = field(default_factory=list)
    rotated: list[str] = field(default_factory=list)
    need_a_bundle: list[str] = field(default_factory=list)
    need_the_plan: list[str] = field(default_factory=list)  # which the desk can send
    broker_needs: Literal["start", "restart", "reload"] | None = None
    operator_changed: bool = False
    notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def note(self, text: str, *names: str) -> None:
        """Notes with the same text become one, with all their names after it."""
        self.notes[text].extend(names)

    def warnings(self) -> Iterator[str]:
        for text, names in self.notes.items():
            yield printable(f"Note: {text}: {some_of(names)}." if names else f"Note: {text}.")

    def of_a_new_folder(self, out: Path) -> Iterator[str]:
        roles = Counter(site["control"].get("role", "site") for site in self.sites.values())
        counts = ", ".join(
            f"{count} {role}{'s' * (count != 1)}" for role, count in roles.most_common()
        )
        files = f"{len(self.sites)} file{'s' * (len(self.sites) != 1)}"
        yield f"Wrote {files} to {out}, in {self._mode(self.new)} mode: {counts}."
        yield from self._about_switchgear()
        yield f"Give each gateway its own from {out / 'bundles'}: edge-controller install BUNDLE"
        yield from self._about_the_broker(out)

    def of_an_update(self, out: Path) -> Iterator[str]:
        yield f"Updated {out}, which has {len(self.sites)} site{'s' * (len(self.sites) != 1)}."
        if self.revoked:
            yield f"Revoked for good: {', '.join(self.revoked)}."
            yield (
                "  Once the broker has the change, they cannot hear a stop. If one still steers an "
                f"inverter, first run: edge-controller stop {_operator(out)} --site NAME"
            )
        if self.rotated:
            yield f"Replaced the keys of: {', '.join(self.rotated)}."
        if self.new:
            yield f"New, in {self._mode(self.new)} mode: {', '.join(self.new)}."
            yield from self._about_switchgear()
        if self.need_a_bundle:
            yield f"Need a new bundle: {', '.join(self.need_a_bundle)}."
        if self.new or self.need_a_bundle:
            yield f"  Give each its own from {out / 'bundles'}: edge-controller install BUNDLE"
        if self.need_the_plan:
            yield f"Need only the new plan: {some_of(self.need_the_plan)}."
            yield f"  Send it with: edge-controller set {_operator(out)} --plan --all"
            if self.new or self.need_a_bundle:
                yield "  Do that once the bundles are installed, or give --partial."
        if not (self.new or self.need_a_bundle or self.need_the_plan):
            yield "No gateway needs a new file."
        if self.operator_changed:
            yield f"The operator's login has changed. Take it from {out / 'operator'} to each desk."
        yield from self._about_the_broker(out)

    def _mode(self, names: list[str]) -> str:
        return str(self.sites[names[0]]["control"]["mode"])

    def _about_switchgear(self) -> Iterator[str]:
        for name in self.new:
            site = self.sites[name]
            if driven := [*site.get("tap_changer", ()), *site.get("capacitor", ())]:
                yield (
                    f"{name}.toml drives {len(driven)} of the taps and capacitors. Delete the "
                    "table of any that the utility does not allow, or set plan.switchgear."
                )

    def _about_the_broker(self, out: Path) -> Iterator[str]:
        if self.broker_needs == "start":
            yield f"Start the broker with: mosquitto -c {_quoted(out / 'broker/mosquitto.conf')}"
            yield f"Watch the sites with: edge-controller fleet {_operator(out)}"
        elif self.broker_needs:
            how = {
                "reload": "send it SIGHUP (systemctl reload mosquitto)",
                "restart": "restart it (systemctl restart mosquitto): SIGHUP is not enough",
            }[self.broker_needs]
            yield f"Copy {out / 'broker'} to the broker if it runs elsewhere, and {how}."
            if self.revoked or self.rotated:
                yield "  Until then, the old logins still work."


def some_of(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = len(unique) - _MOST_NAMES
    return ", ".join(unique[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def _operator(out: Path) -> str:
    return _quoted(out / "operator/operator.toml")


def _quoted(path: Path) -> str:
    return shlex.quote(str(path))
