"""The day's sun and load, for a study's page."""

from collections.abc import Iterable, Sequence

import numpy as np

from edge_controller.base.tables.series import Series
from edge_controller.base.tables.stamps import DAY_S
from hil_rig.report.charts import Axis, Chart, value_axis
from hil_rig.study.advice.levels import load_profiles
from sim_plant import weather
from sim_plant.ieee1547 import Array
from sim_plant.plant import Plant

_BIN_S = 300
_DAY = Axis(0, DAY_S, [(3600 * hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
_MIDDLES_S = np.arange(_BIN_S / 2, DAY_S, _BIN_S)


def profile_charts(plant: Plant) -> list[Chart]:
    """The day's sun and load, as the plant gets them."""
    scenario, feeder = plant.scenario, plant.feeder
    own_suns = weather.own_suns(scenario, feeder)
    suns = [own_suns.get(k, plant.sun) for k in range(len(plant.sites))]
    made_up = ", with made-up clouds" * bool(scenario.pv.cloud_s or scenario.pv.variability)
    charts = [_chart(plant, "Sun", f"per unit{made_up}", "sun", suns, outside=0.0)]
    common, own = load_profiles(scenario, feeder)
    meters = weather.metered(scenario, feeder)
    rated_kw = meters.rated_kw if meters else {}
    if metered := [own[name] for name in rated_kw]:
        factors = [feeder.load_scale * kw for kw in rated_kw.values()]
        charts.append(_chart(plant, "Metered loads", "kW at each", "band", metered, factors))
    names = [name for customer in feeder.customers for name in customer.loads]
    if others := [own.get(name, common) for name in names if name not in rated_kw]:
        title, factors = "Other loads" if metered else "Load", [feeder.load_scale] * len(others)
        charts.append(_chart(plant, title, "times the rated kW", "band", others, factors))
    return charts


def _chart(
    plant: Plant,
    title: str,
    caption: str,
    style: str,
    profiles: Sequence[Series],
    factors: Iterable[float] | None = None,
    outside: float | None = None,
) -> Chart:
    """A line for the mean, and a band from the lowest to the highest."""
    binned = {id(series): series for series in profiles}
    bins = {key: _binned(series, outside) for key, series in binned.items()}
    weighted = zip(profiles, factors or [1.0] * len(profiles), strict=True)
    lows, means, highs = np.stack([factor * bins[id(each)] for each, factor in weighted], axis=1)
    lowest, highest = lows.min(axis=0).tolist(), highs.max(axis=0).tolist()
    y = value_axis([0, *lowest, *highest], least_span=0.1)
    chart, time = Chart(title, _DAY, y, caption), plant.scenario.time
    chart.band("window", [time.start, time.end], [y.low] * 2, [y.high] * 2)
    chart.band(style, _MIDDLES_S.tolist(), lowest, highest)
    chart.line("second" if style == "sun" else "line", _MIDDLES_S.tolist(), means.mean(axis=0))
    for edge_s in (time.start, time.end):
        chart.line("edge", [edge_s] * 2, [y.low, y.high], "the run")
    return chart


def _binned(series: Series, outside: float | None) -> Array:
    """The lowest, the mean and the highest value in each five minutes."""
    times_s, values = np.asarray(series.times_s), np.asarray(series.values_pu)
    means = np.interp(_MIDDLES_S, times_s, values, outside, outside)
    today = (times_s >= 0) & (times_s < DAY_S)
    places, values = (times_s[today] // _BIN_S).astype(int), values[today]
    lows, highs = np.array(means), np.array(means)
    np.minimum.at(lows, places, values)
    np.maximum.at(highs, places, values)
    counts = np.bincount(places, minlength=len(_MIDDLES_S))
    sums = np.bincount(places, values, len(_MIDDLES_S))
    return np.array([lows, np.where(counts > 1, sums / counts.clip(1), means), highs])
