"""Makers' own register maps, as TOML tables. `docs/reference/maps.md` gives the format."""

import tomllib
from functools import cache
from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sunspec_maps.makers.schema import RegisterMap

NAMES = ("solaredge", "huawei", "sungrow")  # in the order in which they are tried


@cache
def built_in(name: str) -> "RegisterMap":
    from sunspec_maps.makers.schema import RegisterMap  # late, to spare a SunSpec site's memory

    text = (resources.files(__name__) / f"{name}.toml").read_text(encoding="utf-8")
    return RegisterMap.model_validate(tomllib.loads(text))
