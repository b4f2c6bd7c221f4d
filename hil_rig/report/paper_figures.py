"""Draw the papers' figures, and give their series as tables."""

import csv
import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from edge_controller.base.text import as_cell
from hil_rig.papers.results import Panel, PaperFigure

_WIDTH_IN, _PANEL_IN = 6.4, 2.5
_MOST_VECTOR_POINTS = 10_000  # in a series; more would make a file of megabytes
_COLOURS = (
    *("#0b62a4", "#d9480f", "#00795a", "#b97a00", "#8e44ad"),
    *("#22a6c4", "#c2377c", "#566273", "#7a9a01", "#7b4b2a"),
)
_DASHES = ("-", "--", "-.", ":")
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,  # a user's law may have any name
    "svg.fonttype": "none",
    "svg.hashsalt": "voltwarden",  # the same figure gives the same file
}


def stem(paper: str, figure: PaperFigure) -> str:
    return f"{paper}-{'fig' * isinstance(figure.number, int)}{figure.number}"


def heading(figure: PaperFigure) -> str:
    return f"Fig. {figure.number}. " * isinstance(figure.number, int) + figure.title


def as_csv(figure: PaperFigure) -> str:
    columns, text = figure.columns(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_cell, (figure.x_label, *columns)))
    for line in zip(figure.x, *columns.values(), strict=True):
        writer.writerow(
            v if isinstance(v, str) else f"{v:.7g}" if math.isfinite(v) else "" for v in line
        )
    return text.getvalue()


def as_svg(figure: PaperFigure, captioned: bool = True) -> str:
    """A file stands alone, so it has its heading and caption. A page sets those itself."""
    caption = textwrap.wrap(figure.caption, 104) if captioned else []
    caption_in = 0.15 * len(caption) + 0.1 * bool(caption)
    height_in = _height_in(figure) + caption_in
    with matplotlib.rc_context(_STYLE):
        sheet, text = Figure(figsize=(_WIDTH_IN, height_in)), io.StringIO()
        share = caption_in / height_in
        sheet.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
        _draw(sheet, figure, captioned)
        sheet.text(0.015, 0.07 / height_in, "\n".join(caption), size=7.5, va="bottom")
        sheet.savefig(
            text, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Type"))
        )
    return text.getvalue()


def as_png(figures: Sequence[PaperFigure]) -> bytes:
    """All on one sheet."""
    columns = min(len(figures), 3)
    lines = [figures[k : k + columns] for k in range(0, len(figures), columns)]
    heights_in = [max(map(_height_in, line)) for line in lines]
    with matplotlib.rc_context(_STYLE):
        sheet = Figure(figsize=(_WIDTH_IN * columns, sum(heights_in)), dpi=80)
        places = sheet.subfigures(len(lines), columns, squeeze=False, height_ratios=heights_in)
        for place, figure in zip(places.flat, figures, strict=False):
            # Fixed margins, since a layout engine takes seconds over so many axes.
            height_in = heights_in[figures.index(figure) // columns]
            margins = {"top": 1 - 0.65 / height_in, "bottom": 0.55 / height_in}
            _draw(place, figure, True, left=0.12, right=0.72, hspace=0.25, **margins)
        sheet.savefig(picture := io.BytesIO(), format="png")
    return picture.getvalue()


def _height_in(figure: PaperFigure) -> float:
    return 0.9 + _PANEL_IN * math.pow(len(figure.panels), 0.8)


def _draw(place: Figure | SubFigure, figure: PaperFigure, titled: bool, **margins: float) -> None:
    grid = place.subplots(len(figure.panels), sharex=True, squeeze=False, gridspec_kw=margins)
    names = list(dict.fromkeys(name for panel in figure.panels for name in panel.series))
    for axes, panel in zip(grid.flat, figure.panels, strict=True):
        _draw_panel(axes, figure, panel, names)
    axes.set_xlabel(figure.x_label)
    if figure.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif figure.x_label == "Hour":
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 3, 6, 10]))
    elif np.asarray(figure.x).dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if titled:
        place.suptitle(textwrap.fill(heading(figure), 72), weight="bold", size=10)


def _draw_panel(axes: Axes, figure: PaperFigure, panel: Panel, names: Sequence[str]) -> None:
    """A series has one colour in every panel. Dashes keep lines that coincide in view."""
    families, handles = panel.families(), []
    dashed = 1 < len(families) <= len(_DASHES) and len(figure.x) <= 300
    for k, (name, family) in enumerate(families.items()):
        points = panel.style == "points"
        handles += axes.plot(
            figure.x,
            np.transpose(list(family.values())),
            color=_COLOURS[names.index(name) % len(_COLOURS)],
            linewidth=1.3 if len(family) <= 2 and len(figure.x) <= 300 else 0.7,
            linestyle="none" if points else _DASHES[k * dashed],
            marker="ox+s^v"[k % 6] if points else None,
            markersize=4,
            fillstyle="none",
            rasterized=len(family) * len(figure.x) > _MOST_VECTOR_POINTS,
            drawstyle="steps-post" if panel.style == "steps" else "default",
        )[:1]
    for limit in panel.limits:
        axes.axhline(limit, color="black", linestyle=(0, (6, 4)), linewidth=0.8)
    axes.set_ylabel(panel.y_label)
    axes.set_title(panel.title, size=9, loc="left")
    if panel.log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    axes.grid(color="#e4e8ee", linewidth=0.6)
    labels = [textwrap.fill(name, 22) for name in families]
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
