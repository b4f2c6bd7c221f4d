"""What a valid site file may still get wrong, as far as the file alone can tell."""

import os
import stat
from collections import defaultdict
from pathlib import Path

from edge_controller.control.write_budget import HELD_BACK
from edge_controller.site.device_tables import DeviceSettings, InverterSettings, UnitSettings
from edge_controller.site.file import PeerSettings, SiteFile
from edge_controller.site.state_file import StateFileError, device_state_file
from sunspec_maps.models import model

_TURNAROUND_S = 0.02  # a guess at how long a device takes to start its reply
# Characters on the wire, request and reply together.
_READ = 13
_WRITE = 19
_CYCLIC_WRITES = 4  # two values, each with its enable
_LEFT = {
    "displaced": 'left a var mode of "{}" switched off',
    "held": 'may have left set-points on "{}"',
}


def warnings(site: SiteFile) -> list[str]:
    found = _about_secrets(site.peers) + _about_certificates(site.peers) if site.peers else []
    buses: dict[str, list[UnitSettings]] = defaultdict(list)
    for device in site.devices().values():
        buses[device.url.bus].append(device)
    period_s = site.control.period_s
    for devices in buses.values():
        busy_s = sum(_seconds_a_cycle(site, device) for device in devices)
        if busy_s > period_s:
            remedy = ", raise the baud rate" if devices[0].url.line else ""
            found.append(
                f"the bus {devices[0].url} cannot carry the period: a busy cycle of its "
                f"{len(devices)} device(s) takes about {busy_s:.2f} s, but control.period_s is "
                f"{period_s:g}. Raise period_s{remedy}, or put fewer devices on it."
            )
    control = site.control
    if control.alternate_days and control.mode == "shadow":
        found.append('alternate_days has no effect until mode is "control".')
    if site.status and not site.status.listen.is_loopback:
        found.append(f"anyone who can reach {site.status.listen} can read the status page.")
    if not control.max_var_pu and not control.max_curtail_pu:
        found.append("max_var_pu and max_curtail_pu are both 0, so nothing can be steered.")
    found += filter(None, map(_about_its_writes, site.inverter))
    if os.path.isfile(site.state_dir):  # noqa: PTH113 - it must not raise
        found.append("control.state_dir is a file. Give a folder.")
    elif control.mode == "control" and not _can_write(site.state_dir):
        found.append(
            f"this user cannot write to {site.state_dir}, and no cap is written until it can be "
            "noted there. Set control.state_dir."
        )
    return found + leftovers(site)


def about_the_cost(site: SiteFile) -> list[str]:
    control = site.control
    bounded = control.max_energy_loss_pct is not None or control.max_curtail_pu < 1
    if bounded or control.mode != "control" or not site.inverter:
        return []
    return [
        "nothing bounds what curtailment may cost this site. Set control.max_energy_loss_pct, "
        "such as 10, or control.max_curtail_pu."
    ]


def _about_its_writes(inverter: InverterSettings) -> str | None:
    table, per_day = inverter.register_map, inverter.max_writes_per_day
    if per_day and per_day <= HELD_BACK:
        return (
            f'"{inverter.name}" is only read, since {HELD_BACK} of its max_writes_per_day are held '
            "back to release it. Give more, such as 20."
        )
    if per_day is None and table and table.wears:
        return f'"{inverter.name}" is only read until its table has max_writes_per_day.'
    return None


def _can_write(folder: Path) -> bool:
    """A folder that does not exist yet is made."""
    folders = (folder.absolute(), *folder.absolute().parents)
    return os.access(next(filter(os.path.exists, folders)), os.W_OK)


def _about_secrets(peers: PeerSettings) -> list[str]:
    found = [
        f"every user can read {path}. Run chmod o-r on it."
        for path in peers.secret_files
        if path.stat().st_mode & stat.S_IROTH
    ]
    if not peers.url.tls and not peers.url.at.is_loopback:
        found.append("peers.url has no TLS, so messages and passwords go in clear. Use mqtts://.")
    return found


def _about_certificates(peers: PeerSettings) -> list[str]:
    from edge_controller.mqtt.client import expiry_warnings  # only a site with peers loads it

    return [text[0].lower() + text[1:] for text in expiry_warnings(peers)]


def leftovers(site: SiteFile) -> list[str]:
    """What an earlier run left, and a run of this file would not put back."""
    found = []
    for inverter in site.inverter:
        try:
            for subject, what in _LEFT.items():
                if (
                    device_state_file(site, subject, inverter).load()
                    and site.control.mode == "shadow"
                ):
                    found.append(
                        f"an earlier run {what.format(inverter.name)}, and shadow mode writes "
                        "nothing. Run edge-controller release --force."
                    )
        except StateFileError as error:
            found.append(f"{error}.")
    return found


def _seconds_a_cycle(site: SiteFile, device: UnitSettings) -> float:
    """With model 103 or 203. Model 701 is more than twice as long."""
    inverter = isinstance(device, InverterSettings)
    sunspec = isinstance(device, DeviceSettings)
    requests = [_READ + 2 * (model(103 if inverter else 203).size if sunspec else 5)]
    if inverter and site.control.mode == "control":
        requests += [_READ + 2 * model(123).size, *[_WRITE] * _CYCLIC_WRITES]  # read, then written
    line, gap_s = device.url.line, device.profile_for(None, None).request_gap_s
    if line is None:
        return len(requests) * gap_s
    return line.seconds(sum(requests)) + len(requests) * (
        _TURNAROUND_S + max(gap_s, 2 * line.silence_s)
    )
