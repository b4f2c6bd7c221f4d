"""What `hil-rig hosting` prints."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rich import box
from rich.table import Table

from hil_rig.study.goals import Goals
from hil_rig.study.hosting import PRECISION, Capacity


def as_document(found: Sequence[Capacity], goals: Goals, unit_kva: float) -> dict[str, Any]:
    """`unit_kva` is all the solar at a growth of 1."""
    rows = [
        {
            "law": capacity.law,
            "growth": capacity.growth,
            "kva": round(capacity.growth * unit_kva, 1),
            "limited_by": capacity.limited_by,
            "out_pct": run.figures.out_pct if (run := capacity.run) else None,
            "worst_site_curtailed_pct": run.scores.worst_site_curtailed_pct if run else None,
        }
        for capacity in found
    ]
    return {"goals": asdict(goals), "rows": rows}


def as_table(document: dict[str, Any]) -> Table:
    goals = document["goals"]
    table = Table("law", box=box.SIMPLE_HEAD, caption_justify="left")
    table.caption = (
        f"At most {goals['out_pct']:g} % of the time out of limits, and {goals['curtailed_pct']:g} "
        f"% curtailed at any site. Each size is found to within {100 * PRECISION:g} %."
    )
    for title in ("solar", "pv.growth", "out", "worst site"):
        table.add_column(title, justify="right")
    table.add_column("limited by")
    for row in document["rows"]:
        figures = row["out_pct"], row["worst_site_curtailed_pct"]
        table.add_row(
            row["law"],
            f"{row['kva']:,.0f} kVA" if row["growth"] else "none",
            f"{row['growth']:.3g}",
            *("" if value is None else f"{value:.2f} %" for value in figures),
            row["limited_by"] or "the search's range",
        )
    return table
