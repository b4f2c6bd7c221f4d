"""The feeder's lines and sites, scaled to fit a picture."""

from dataclasses import dataclass

import numpy as np

from sim_plant.grid.feeder import Feeder
from sim_plant.grid.topology import Point

_WIDTH, _MOST_HEIGHT, _MARGIN = 480, 420, 16


@dataclass(frozen=True, slots=True, kw_only=True)
class FeederMap:
    size: Point
    lines: str  # an SVG path
    source: Point
    sites: list[Point]
    radius: float
    surveyed: bool  # the model has coordinates


def draw_map(feeder: Feeder) -> FeederMap:
    places, surveyed = feeder.map
    points = np.array(list(places.values())) * (1, -1)
    points -= points.min(axis=0)
    room = np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN
    scales = room / np.maximum(points.max(axis=0), 1e-9)
    points *= scales.min() if surveyed else np.minimum(scales, (np.inf, 24))
    points += (_WIDTH - points[:, 0].max()) / 2, _MARGIN
    at = {bus: (x, y) for bus, (x, y) in zip(places, points.round(1).tolist(), strict=True)}
    links = dict.fromkeys((at[a], at[b]) for a, b in feeder.tree.links if at[a] != at[b])
    return FeederMap(
        size=(_WIDTH, round(points[:, 1].max() + _MARGIN)),
        lines="".join(f"M{a[0]:g},{a[1]:g} {b[0]:g},{b[1]:g}" for a, b in links),
        source=at[next(iter(feeder.tree.parents))],
        sites=[at[site.terminal.bus] for site in feeder.sites],
        radius=6 if len(feeder.sites) < 60 else 4.5 if len(feeder.sites) < 200 else 3,
        surveyed=surveyed,
    )
