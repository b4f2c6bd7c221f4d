"""The plant's true values as CSV, with a row for each inverter and step."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from edge_controller.base.text import as_cell
from hil_rig.benches.outputs import writing
from sim_plant.grid.placement import Site
from sim_plant.plant import State

_HEADER = ("time_s", "site", "node", "v_pu", "p_kw", "q_kvar", "available_kw")
_OF_BATTERIES = ("charging_kw", "charge_pu", "blocked_kw")


@contextmanager
def tracing(path: Path, sites: Sequence[Site]) -> Iterator[Callable[[State], None]]:
    """Rows are written as they come, so an interrupted run keeps what it has."""
    names = [(as_cell(site.name), as_cell(site.node)) for site in sites]

    explained = partial(writing, path, "--trace")

    header = list(_HEADER)  # until it is written, with the first rows

    def add(state: State) -> None:
        more = _OF_BATTERIES if state.storage else ()
        columns = [state.v_pu, state.p_kw, state.q_kvar, state.available_kw]
        columns += [getattr(state.storage, name) for name in more]
        values = zip(*((column.round(6) + 0.0).tolist() for column in columns), strict=True)
        time_s = f"{state.time_s:.12g}"
        with explained():
            if header:
                rows.writerow([*header, *more])
                header.clear()
            rows.writerows((time_s, *name, *row) for name, row in zip(names, values, strict=True))
            file.flush()

    with explained():
        file = path.open("w", newline="", encoding="utf-8")
    rows = csv.writer(file, lineterminator="\n")
    try:
        yield add
    finally:
        with explained(), file:
            if header:
                rows.writerow(header)
