"""The panel of a measured curve, with the calculation fitted to it."""

import numpy as np
from matplotlib.axes import Axes

from iec.analysis.measured.fit import Fit, fitted
from iec.analysis.measured.tables import fit_in_words, tables
from iec.plots.coupling import name_signs
from iec.plots.panel import Panel, Series


def _fit(ax: Axes, series: Series) -> None:
    assert series.options.measured
    fit = fitted(series.results, series.options.measured)
    if not ax.lines:
        _measurement(ax, fit)
    table = tables(series.results, series.options.measured)[0]
    row = dict(zip(table.keys, table.rows()[0], strict=True))
    along = np.linspace(fit.thickness[fit.used].min(), fit.thickness[fit.used].max(), 400)
    name = "fit" if row["determined"] else "fit, not determined"
    ax.plot(along, fit(along), color=series.colour, label=series.named(name))
    if not series.label:
        ax.set_title(fit_in_words(row).replace("-", "−"), fontsize="small")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 1.0), ncols=2, columnspacing=1)


def _measurement(ax: Axes, fit: Fit) -> None:
    """The points set the scale, since the fit may grow without bound below the thinnest."""
    ax.errorbar(fit.thickness, fit.coupling, fit.error, fmt="o", color="black", elinewidth=0.5, label="measured")
    ax.axhline(0, color="0.6", linewidth=0.5, zorder=0)
    low = min(fit.coupling.min(), 0)
    high = max(fit.coupling.max(), 0)
    ax.set_ylim(low - 0.2 * (high - low), high + 0.3 * (high - low))
    ax.set(xlabel="Nominal spacer thickness (Å)", ylabel="$J$ (mJ/m²)")
    name_signs(ax, top=0.86)


PANELS = {"fit": Panel("coupling/J", _fit, overlay=True)}
