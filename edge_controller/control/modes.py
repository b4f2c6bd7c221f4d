"""Whether a site steers just now: its file, its schedule and the operator each have a say."""

from datetime import date
from enum import StrEnum


class Mode(StrEnum):
    CONTROL = "control"
    SHADOW = "shadow"
    SHADOW_DAY = "shadow-day"
    STOPPING = "stopping"
    STOPPED = "stopped"

    @property
    def steers(self) -> bool:
        return self in (Mode.CONTROL, Mode.STOPPING)


WORDS = {
    Mode.CONTROL: "Mode is control: set-points are written",
    Mode.SHADOW: "Mode is shadow: it decides, and writes nothing",
    Mode.SHADOW_DAY: "Today is a shadow day: it decides, and writes nothing",
    Mode.STOPPING: "The operator has stopped it, and it is letting go over a ramp",
    Mode.STOPPED: "The operator has stopped it: it decides, and writes nothing",
}


def mode_of(written: str, days: int | None, today: date, stopped: bool, ramping: bool) -> Mode:
    """From the file's mode and alternate_days. Turns follow the calendar, so all sites agree."""
    if stopped:
        return Mode.STOPPING if ramping else Mode.STOPPED
    if written == "shadow":
        return Mode.SHADOW
    return Mode.SHADOW_DAY if days and today.toordinal() // days % 2 else Mode.CONTROL
