"""Make sure that no two processes on one gateway steer the same device.

A claim is a name in Linux's abstract socket namespace. It needs no folder or permission, holds
across users, and ends with the process however that ends.
"""

import errno
import hashlib
import ipaddress
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from edge_controller.base.errors import RunError
from edge_controller.site.device_tables import UnitSettings
from edge_controller.site.file import SiteFile


class ClaimedError(RunError):
    pass


class Claims:
    def __init__(self) -> None:
        self._held: dict[str, socket.socket] = {}

    def add(self, sites: Sequence[SiteFile]) -> None:
        """All of them, or none."""
        new: dict[str, socket.socket] = {}
        with ExitStack() as undo:
            for name, (site, device) in _wanted(sites).items():
                if name in self._held:
                    continue
                new[name] = undo.enter_context(socket.socket(socket.AF_UNIX))
                try:
                    new[name].bind(f"\0voltwarden-{hashlib.sha256(name.encode()).hexdigest()}")
                except OSError as error:
                    if error.errno != errno.EADDRINUSE:
                        raise
                    raise ClaimedError(
                        f"{site.path}: {device.url}, unit {device.unit}, is already in use "
                        "by an edge-controller on this gateway. Stop that one first."
                    ) from None
            undo.pop_all()
        self._held |= new

    def keep_only(self, sites: Sequence[SiteFile]) -> None:
        for name in self._held.keys() - _wanted(sites).keys():
            self._held.pop(name).close()

    def close(self) -> None:
        self.keep_only(())


@contextmanager
def claimed(sites: Sequence[SiteFile]) -> Iterator[None]:
    with closing(Claims()) as claims:
        claims.add(sites)
        yield


def _wanted(sites: Sequence[SiteFile]) -> dict[str, tuple[SiteFile, UnitSettings]]:
    wanted: dict[str, tuple[SiteFile, UnitSettings]] = {}
    for site in sites if sys.platform == "linux" else ():
        for device in site.steered().values():
            for name in _names(device):
                if wanted.setdefault(name, (site, device))[1] is not device:
                    raise ClaimedError(
                        f"{site.path}: {device.url}, unit {device.unit}, is already in use under "
                        "another name. List each device once."
                    )
    return wanted


def _names(device: UnitSettings) -> set[str]:
    """Under its URL and, for a host name, under each address that it stands for."""
    place, buses = device.url.place, {device.url.bus}
    if not isinstance(place, str):
        try:
            found = socket.getaddrinfo(*place, type=socket.SOCK_STREAM)
        except OSError:
            found = []
        hosts = {str(ipaddress.ip_address(entry[4][0])) for entry in found}
        buses |= {str(place._replace(host=host)) for host in hosts}
    return {f"{bus} {device.unit} {device.place[2]}" for bus in buses}
