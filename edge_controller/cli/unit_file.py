"""The systemd unit, with this installation's program and that site's paths in it."""

import json
import math
import os
import re
from pathlib import Path

from edge_controller.site.file import SiteFile

_TEMPLATE = Path(__file__).parents[1] / "deploy" / "voltwarden.service"
_STATE = Path("/var/lib/voltwarden")
_HIDDEN = ("/home", "/root", "/tmp", "/var/tmp", "/run/user")  # by ProtectHome and PrivateTmp
_WATCHDOG_CYCLES = 10
_OTHER_DRIVER = r"/dev/(?!tty(USB|ACM|S)\d)(tty[A-Za-z]\w*)"  # than those that the template allows


def unit_for(site: SiteFile, program: Path) -> str:
    text = _TEMPLATE.read_text()
    text = text.replace("/opt/voltwarden/bin/edge-controller", _quoted(program, command=True))
    text = text.replace("/etc/voltwarden/site.toml", _quoted(site.path.absolute(), command=True))
    watchdog_s = max(30, math.ceil(_WATCHDOG_CYCLES * site.control.period_s))
    text = text.replace("WatchdogSec=30", f"WatchdogSec={watchdog_s}")
    lines = [f"ReadWritePaths={_quoted(folder)}\n" for folder in _written(site)]
    places = {str(device.url.place) for device in site.devices().values()}
    ports = [Path(place) for place in sorted(places) if place[0] == "/"]
    lines += [f"DeviceAllow={_quoted(port)} rw\n" for port in ports]
    # systemd passes over a path that is not there yet, and the port would stay barred.
    for port in ports:
        if found := re.fullmatch(_OTHER_DRIVER, os.path.realpath(port)):
            waits = f"Wants=dev-{found[2]}.device\nAfter=dev-{found[2]}.device\n"
            text = text.replace("\n[Service]", f"{waits}\n[Service]")
    return text.replace("\n[Install]", "".join(lines) + "\n[Install]")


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


def _written(site: SiteFile) -> list[Path]:
    folders = {site.state_dir, *([site.history.path.parent] if site.history else [])}
    return sorted({f.resolve() for f in folders if not f.resolve().is_relative_to(_STATE)})


def _quoted(path: Path, command: bool = False) -> str:
    text = str(path).replace("%", "%%").replace("$", "$$" if command else "$")
    return text if re.fullmatch(r"[\w/.:+-]+", text) else json.dumps(text, ensure_ascii=False)
