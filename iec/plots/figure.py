"""Lays out the panels of one or more results files, and saves the figure."""

import importlib
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from iec.errors import IecError, InputError, suggestion
from iec.files import replacing
from iec.plots.labels import file_names, legend_text, swept_values
from iec.plots.panel import Panel, Series, plain_text

TOPICS = (
    "measured",
    "coupling",
    "trends",
    "asymptotics",
    "spectral",
    "reflection",
    "transmission",
    "magnons",
    "bands",
    "stack",
)
FORMATS = ("png", "pdf", "svg")
PANEL_INCHES = (3.5, 2.7)  # one column of a journal
_OVER_LEGEND = 16  # points
_MOST_COPIES = 6  # of a panel that cannot be overlaid

# The palette of Okabe and Ito, which the colour-blind can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={_COLOURS})",
    "axes.titlesize": 8,
    "font.size": 8,
    "legend.fontsize": 6.5,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "lines.markersize": 2.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
    "svg.fonttype": "none",
    "text.usetex": False,
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


def panels() -> dict[str, Panel]:
    return {k: v for topic in TOPICS for k, v in importlib.import_module(f"iec.plots.{topic}").PANELS.items()}


def draw(files: list[Series], names: list[str]) -> Figure:
    """The named panels, or all that the files allow; of several series, only those that overlay."""
    cells = _cells(files, names)
    columns = 1 if len(cells) == 1 else 2 if len(cells) <= 6 else 3 if len(cells) <= 12 else 4
    rows = -(-len(cells) // columns)
    figure = Figure(figsize=(columns * PANEL_INCHES[0], rows * PANEL_INCHES[1] + 0.2), layout="constrained")
    shared: dict[str, Any] = {}
    for number, (panel, members) in enumerate(cells, start=1):
        ax = figure.add_subplot(rows, columns, number)
        for member in members:
            panel.draw(ax, member)
        if not panel.overlay and members[0].label:
            pad = _OVER_LEGEND if panel.legend_above else None
            ax.set_title("\n".join(filter(None, (members[0].label, ax.get_title()))), pad=pad)
        handles, labels = ax.get_legend_handles_labels()
        if len(members) > 1:  # overlaid series have one legend, which covers no data
            shared |= dict(zip(labels, handles, strict=True))
            if legend := ax.get_legend():
                legend.remove()
        elif handles and not ax.get_legend():
            ax.legend()
    if shared:
        across = max(1, 56 * columns // (max(map(len, shared)) + 8))
        figure.legend(shared.values(), shared, loc="outside lower center", ncols=across)
        figure.set_figheight(figure.get_figheight() + 0.14 * -(-len(shared) // across))
    if len(files) == 1:
        figure.suptitle(plain_text(textwrap.fill(files[0].results.title[:200], 50 * columns)))
    return figure


def panel_names(given: Sequence[str]) -> list[str]:
    """Each may hold several, with commas or spaces between them."""
    return " ".join(given).lower().replace(",", " ").split()


def styled(files: list[Series], names: list[str]) -> Figure:
    """As it would be saved. Ticks are made when a figure is first laid out, so that too is done in the style."""
    with mpl.rc_context(STYLE | {"figure.dpi": STYLE["savefig.dpi"]}):
        figure = draw(files, names)
        figure.draw_without_rendering()
    return figure


def save(files: list[Series], names: list[str], path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: end the image's name in .png, .pdf or .svg.")
    with mpl.rc_context(STYLE):
        figure = draw(files, names)
        try:
            with replacing(path) as stream:
                figure.savefig(stream, format=kind)
        except OSError as error:
            raise IecError(f"Cannot write {path}: {error.strerror}.") from None


def _cases(files: list[Series]) -> list[Series]:
    """One series for each case of each file, labelled by what sets it apart."""
    series = []
    for file, name in zip(files, file_names(files), strict=True):
        for swept, case in file.results.cases:
            parts = [name] if len(files) > 1 else []
            parts += swept_values(swept)
            series.append(replace(file, results=case, label=legend_text(", ".join(parts))))
    many = len(series) > len(_COLOURS)
    colours: Any = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(series))) if many else _COLOURS
    return [replace(member, colour=colour) for member, colour in zip(series, colours, strict=False)]


def _cells(files: list[Series], names: list[str]) -> list[tuple[Panel, list[Series]]]:
    known = panels()
    series = _cases(files)
    labels = map(legend_text, file_names(files)) if len(files) > 1 else [""]
    swept = [replace(file, label=label) for file, label in zip(files, labels, strict=True)]
    available = {
        name: [s for s in (swept if panel.whole else series) if panel.needs in s.results and panel.copies(s.results)]
        for name, panel in known.items()
    }
    if files[0].options.measured is None:
        del available["fit"]
    elif not available["fit"]:
        raise InputError("--measured needs results with a [coupling].")
    elif "fit" not in names:
        names = ["fit", *names]
    available = {name: members for name, members in available.items() if members}
    for name in names:
        if name not in available:
            cure = f"These results have: {', '.join(available)}." if name in known else suggestion(name, known)
            cure = "It needs --measured." if name == "fit" else cure
            raise InputError(f"--show {name}: there is no such panel. {cure}")
    usual = [name for name, members in available.items() if any(known[name].unasked(s.results) for s in members)]
    overlays = [name for name in usual if known[name].overlay or len(available[name]) == 1]
    cells = []
    for name in names or overlays or usual:
        members = available[name]
        groups = (
            [members]
            if known[name].overlay
            else [[replace(s, copy=n)] for s in members for n in range(known[name].copies(s.results))]
        )
        cells += [(known[name], group) for group in groups[:_MOST_COPIES]]
    if not cells:
        raise InputError("These results hold nothing to plot. `iec analyse` prints them.")
    return cells
