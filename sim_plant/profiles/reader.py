"""Read a profile, in whichever form it was downloaded."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from edge_controller.base.tables import profile as plain
from edge_controller.base.tables.keys import Profile
from edge_controller.base.tables.rows import Rows
from edge_controller.base.textfile import decoded
from sim_plant.profiles.green_button import from_green_button
from sim_plant.profiles.nem12 import from_nem12
from sim_plant.profiles.tables import first_bytes, open_table
from sim_plant.profiles.weather_years import from_epw, from_tmy3


@contextmanager
def _opened(profile: Profile) -> Iterator[Rows]:
    start = decoded(first_bytes(profile.file)).lstrip()
    if start.startswith("<"):
        yield from_green_button(profile.file)
    elif start.startswith(("{", "[{")):
        raise ValueError("it is JSON. Download it as CSV")
    else:
        with open_table(profile.file, plain.LIMIT_MB, profile.sheet) as rows:
            yield from_epw(rows) or from_tmy3(rows) or from_nem12(rows) or rows


read_profile = partial(plain.read_profile, opener=_opened)
