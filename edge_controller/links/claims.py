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
from contextlib import ExitStack, contextmanager

from edge_controller.site import SiteFile
from edge_controller.site_devices import UnitSettings
from voltwarden_common.errors import RunError


class ClaimedError(RunError):
    pass


@contextmanager
def claimed(sites: Sequence[SiteFile]) -> Iterator[None]:
    with ExitStack() as claims:
        for site in sites if sys.platform == "linux" else ():
            for device in site.steered().values():
                for name in _names(device):
                    claim = claims.enter_context(socket.socket(socket.AF_UNIX))
                    try:
                        claim.bind(f"\0voltwarden-{hashlib.sha256(name.encode()).hexdigest()}")
                    except OSError as error:
                        if error.errno != errno.EADDRINUSE:
                            raise
                        raise ClaimedError(
                            f"{site.path}: {device.url}, unit {device.unit}, is already in use "
                            "by an edge-controller on this gateway. Stop that one first."
                        ) from None
        yield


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
