"""The systemd unit, with this installation's program and that site's paths in it."""

import json
import math
import os
import re
import sys
import sysconfig
from pathlib import Path

from edge_controller.site.file import SiteFile

_TEMPLATE = Path(__file__).parents[1] / "deploy" / "voltwarden.service"
_STATE = Path("/var/lib/voltwarden")
_HIDDEN = ("/home", "/root", "/tmp", "/var/tmp", "/run/user")  # by ProtectHome and PrivateTmp
_WATCHDOG_CYCLES = 10
_OTHER_DRIVER = r"/dev/(?!tty(USB|ACM|S)\d)(tty[A-Za-z]\w*)"  # than those that the template allows


def own_program() -> Path:
    called = Path(sys.argv[0])
    if called.name == "edge-controller":
        return called.resolve()
    return Path(sysconfig.get_path("scripts")) / "edge-controller"


def unit_for(site: SiteFile, program: Path) -> str:
    text = plain_unit(program, site.path).replace("WatchdogSec=30\n", _watchdog(site))
    text = text.replace("\n[Service]", f"{_waits(site)}\n[Service]")
    return text.replace("\n[Install]", f"{_access(site)}\n[Install]")


def plain_unit(program: Path, path: Path) -> str:
    text = _TEMPLATE.read_text()
    text = text.replace("/opt/voltwarden/bin/edge-controller", _quoted(program, command=True))
    return text.replace("/etc/voltwarden/site.toml", _quoted(path.absolute(), command=True))


def drop_in(site: SiteFile) -> str:
    """What this site adds to the plain unit."""
    return (
        "# From the site file. edge-controller install and commission write it anew.\n"
        f"[Unit]\n{_waits(site)}\n[Service]\n{_watchdog(site)}{_access(site)}"
    )


def warnings(site: SiteFile, program: Path) -> list[str]:
    found = [
        f"the user voltwarden must be able to write to {folder}. Or keep control.state_dir and "
        f"history.path under {_STATE}, which systemd makes."
        for folder in _written(site)
    ]
    for path in (program, site.path.absolute()):
        if any(path.is_relative_to(hidden) for hidden in _HIDDEN):
            found.append(f"the service cannot see {path}. Move it under /opt or /etc.")
    return found


def _watchdog(site: SiteFile) -> str:
    return f"WatchdogSec={max(30, math.ceil(_WATCHDOG_CYCLES * site.control.period_s))}\n"


def _access(site: SiteFile) -> str:
    lines = [f"ReadWritePaths={_quoted(folder)}\n" for folder in _written(site)]
    return "".join(lines + [f"DeviceAllow={_quoted(port)} rw\n" for port in _ports(site)])


def _waits(site: SiteFile) -> str:
    """systemd passes over a path that is not there yet, and the port would stay barred."""
    others = (re.fullmatch(_OTHER_DRIVER, os.path.realpath(port)) for port in _ports(site))
    return "".join(
        f"Wants=dev-{found[2]}.device\nAfter=dev-{found[2]}.device\n" for found in others if found
    )


def _ports(site: SiteFile) -> list[Path]:
    places = {str(device.url.place) for device in site.devices().values()}
    return [Path(place) for place in sorted(places) if place[0] == "/"]


def _written(site: SiteFile) -> list[Path]:
    folders = {site.state_dir, *([site.history.path.parent] if site.history else [])}
    return sorted({f.resolve() for f in folders if not f.resolve().is_relative_to(_STATE)})


def _quoted(path: Path, command: bool = False) -> str:
    text = str(path).replace("%", "%%").replace("$", "$$" if command else "$")
    return text if re.fullmatch(r"[\w/.:+-]+", text) else json.dumps(text, ensure_ascii=False)
