"""The operator's file. `docs/pilot/stopping.md` is its reference."""

from pathlib import Path

from pydantic import Field

from edge_controller.base import settings
from edge_controller.base.fields import Name
from edge_controller.site.broker_table import BrokerSettings

USERNAME = "@operator"  # no site can have that name


class OperatorFile(BrokerSettings):
    sites: list[Name] = Field([], description='the sites to expect, such as ["house-7"]')


def load_operator(where: str) -> OperatorFile:
    """A file or, for a broker with no login, just its URL."""
    if "://" in where:
        return settings.check({"url": where}, "BROKER", OperatorFile)
    return settings.load(Path(where), OperatorFile)
