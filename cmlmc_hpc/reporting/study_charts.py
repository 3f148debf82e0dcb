"""The figures of a study, which are those of the paper."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from cmlmc_hpc.model import Array
from cmlmc_hpc.reporting.charts import ALARM, GUIDE, Chart, logarithmic, look, visible, whole_ticks
from cmlmc_hpc.studies.statistics import Analysis, Cell, percentiles
from cmlmc_hpc.studies.variants import PAPER_VARIANTS

_BARS = "Medians, with bars from the 5th to the 95th percentile."
_FEWEST_FOR_NORMALITY = 5
_FEWEST_FOR_PERCENT = 20


def study_charts(analysis: Analysis) -> list[Chart]:
    """Return every figure that the study has the runs for."""
    if not analysis.cells:
        return []
    everyone = list(analysis.cells)
    main = analysis.using("cmlmc", "mlqmc", "mc") if len(everyone) > 4 else []
    main = main or everyone
    charts = [
        Chart(
            "time",
            "Run time against tolerance",
            f"{_BARS} The levels' set-up is left out. A dashed line has the slope that theory "
            "gives for small tolerances, from q₁, q₂ and γ.",
            partial(draw_effort, analysis, main, "seconds"),
        ),
        Chart(
            "work",
            "Work against tolerance",
            f"{_BARS} The work is the cost of the samples alone. Unlike the time, it is free of "
            "the estimator's own milliseconds, and of the machine's other load.",
            partial(draw_effort, analysis, main, "work"),
        ),
        Chart(
            "levels", "Deepest level against tolerance", _BARS, partial(draw_levels, analysis, main)
        ),
    ]
    for label in _one_of_each_kind(analysis) if np.isfinite(analysis.reference) else ():
        charts.append(
            Chart(
                "errors-" + re.sub(r"[^a-z0-9]+", "-", label),
                f"True errors of {label}",
                "One point for each run. Above the line stands the share of runs that missed the "
                f"tolerance. {analysis.reference_note}",
                partial(draw_errors, analysis, label),
            )
        )
    if _standardised(analysis, main[0]):
        charts.append(
            Chart(
                "normality",
                f"Normality of {main[0]}",
                "The distribution of the estimates at each tolerance, shifted and scaled to mean 0 "
                "and variance 1. Normal ones lie on the diagonal.",
                partial(draw_normality, analysis, main[0]),
            )
        )
    if len(everyone) > 1:
        charts.append(
            Chart(
                "saving",
                "Run time, compared between methods",
                f"{_BARS} Each time is divided by the median of {analysis.baseline}.",
                partial(draw_saving, analysis),
            )
        )
    charts.append(
        Chart(
            "theta",
            "Split θ against tolerance",
            f"{_BARS} θ is the statistical error's share of the tolerance in the last iteration. "
            "A run that its pilot settles has none.",
            partial(draw_theta, analysis, main),
        )
    )
    if analysis.reuse_pairs():
        charts.append(
            Chart(
                "reuse",
                "Reused against fresh samples",
                f"{_BARS} Each time is divided by the median of the first method that reuses.",
                partial(draw_reuse, analysis),
            )
        )
    return charts


def _one_of_each_kind(analysis: Analysis) -> list[str]:
    kinds: dict[object, str] = {}
    for label in analysis.cells:
        variant = analysis.study.variants[label]
        kind = variant.method, variant.parameters["algorithm"], variant.solver, variant.scheme
        kinds.setdefault(kind, label)
    return list(kinds.values())


def _look(analysis: Analysis, label: str) -> dict[str, Any]:
    """Return a variant's colour and marker. The paper's variants keep theirs in every study."""
    variants = analysis.study.design.variants
    return look((PAPER_VARIANTS if set(variants) <= set(PAPER_VARIANTS) else variants).index(label))


def _tolerances(analysis: Analysis) -> Array:
    return np.unique([cell.tol for cells in analysis.cells.values() for cell in cells])


def _room(analysis: Analysis) -> float:
    """Return the width, in log TOL, that the points of one tolerance may spread over."""
    logs = np.log(_tolerances(analysis))
    return float(min(0.4 * np.diff(logs).min(initial=1.0), 0.05 * max(np.ptp(logs), 1)))


def _tolerance_axis(analysis: Analysis, axes: Axes, label: str) -> None:
    tols, margin = _tolerances(analysis), np.exp(1.5 * _room(analysis))
    axes.set(xscale="log", xlabel="TOL", ylabel=label, xlim=(tols[0] / margin, tols[-1] * margin))
    if len(tols) <= 8:
        texts = [f"{tol:.3g}" for tol in tols]
        axes.set_xticks(tols, texts, rotation=30 * (len(tols) * max(map(len, texts)) > 36))
        axes.xaxis.set_minor_locator(NullLocator())


def _mark_unconverged(axes: Axes, x: Array, y: Array) -> None:
    if len(x):
        axes.plot(x, y, "x", color=ALARM, markersize=7, zorder=5, label="not converged")


def _series(
    analysis: Analysis, labels: Sequence[str], axes: Axes, values: Callable[[Cell], Array]
) -> None:
    """Draw each variant's medians and bars, side by side at each tolerance."""
    for place, label in enumerate(labels):
        cells, style = analysis.cells[label], _look(analysis, label)
        shift = np.exp(_room(analysis) * ((place + 0.5) / len(labels) - 0.5))
        x = shift * np.array([cell.tol for cell in cells])
        columns = [values(cell) for cell in cells]
        low, middle, high = np.array([percentiles(column) for column in columns]).T
        axes.plot(x, middle, label=label, **style)
        axes.vlines(x, low, high, color=style["color"], linewidth=1)
        for tol, cell, column in zip(x, cells, columns, strict=True):
            _mark_unconverged(axes, np.full(cell.unconverged.sum(), tol), column[cell.unconverged])


def draw_effort(analysis: Analysis, labels: Sequence[str], name: str, axes: Axes) -> None:
    """Draw the "seconds" or the "work"."""
    _series(analysis, labels, axes, lambda cell: cell.column(name))
    variants = analysis.study.variants
    firsts = {(variants[each].solver, variants[each].scheme): each for each in reversed(labels)}
    for label in firsts.values():
        cells, theory = analysis.cells[label], analysis.theory(label)
        if theory and len(cells) > 1 and cells[-1].tol < cells[0].tol:
            s1, s2 = theory
            tols = np.geomspace(cells[-1].tol, cells[0].tol)
            # The logarithm counts levels, so it takes the tolerance as a share of g's size.
            size = max(abs(cells[-1].median("value")), 10 * cells[0].tol)
            line = tols**-s1 * np.log(size / tols) ** s2
            line *= cells[-1].median(name) / line[0]
            shown = line >= min(cell.column(name).min() for cell in cells) / 4
            text = f"TOL$^{{-{s1:.3g}}}$" + (r" $\log^2$TOL" if s2 else "")
            axes.plot(tols[shown], line[shown], label=text, **GUIDE)
    _tolerance_axis(analysis, axes, "seconds on one core" if name == "seconds" else name)
    logarithmic(axes)


def draw_levels(analysis: Analysis, labels: Sequence[str], axes: Axes) -> None:
    _series(analysis, labels, axes, lambda cell: cell.column("finest_level"))
    _tolerance_axis(analysis, axes, "deepest level L")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, round(low) - 0.5), max(high, round(high) + 0.5))
    whole_ticks(axes.yaxis)


def draw_theta(analysis: Analysis, labels: Sequence[str], axes: Axes) -> None:
    _series(analysis, labels, axes, lambda cell: cell.column("theta"))
    _tolerance_axis(analysis, axes, "θ")
    axes.set_ylim(0, 1.03)


def draw_errors(analysis: Analysis, label: str, axes: Axes) -> None:
    cells, colour = (
        analysis.cells[label],
        _look(analysis, label)["color"],
    )
    for cell in cells:
        errors, lost = visible(analysis.errors(cell)), cell.unconverged
        x = cell.tol * np.exp(_room(analysis) * ((np.arange(len(lost)) + 0.5) / len(lost) - 0.5))
        axes.plot(x[~lost], errors[~lost], ".", color=colour, alpha=0.7)
        _mark_unconverged(axes, x[lost], errors[lost])
        misses, runs = analysis.misses(cell) or 0, len(errors)
        share = f"{misses / runs:.0%}" if runs >= _FEWEST_FOR_PERCENT else f"{misses}/{runs}"
        top = np.nanmax([cell.tol, *errors])
        axes.annotate(share, (cell.tol, top), (0, 7), textcoords="offset points", ha="center")
    _tolerance_axis(analysis, axes, "true error")
    axes.plot(axes.get_xlim(), axes.get_xlim(), label="error = TOL", **GUIDE)
    logarithmic(axes)
    axes.set_ylim(top=2 * axes.get_ylim()[1])


def _standardised(analysis: Analysis, label: str) -> dict[float, Array]:
    found = {}
    for cell in analysis.cells[label]:
        values = np.sort(cell.column("value"))
        values = values[np.isfinite(values)]
        if len(values) >= _FEWEST_FOR_NORMALITY and np.ptp(values) > 0:
            found[cell.tol] = (values - values.mean()) / values.std(ddof=1)
    return found


def draw_normality(analysis: Analysis, label: str, axes: Axes) -> None:
    found = list(_standardised(analysis, label).items())
    # More than four tolerances would hide each other.
    for index, place in enumerate(np.unique(np.linspace(0, len(found) - 1, 4).round())):
        tol, values = found[int(place)]
        normal = [NormalDist().cdf(value) for value in values]
        empirical = (np.arange(len(values)) + 0.5) / len(values)
        style = look((0, 2, 3, 4)[index])
        axes.plot(normal, empirical, label=f"TOL {tol:.3g}", markersize=3, linewidth=0.7, **style)
    axes.plot([0, 1], [0, 1], **GUIDE)
    axes.set(xlabel="standard normal CDF", ylabel="empirical CDF")


def _ratios(analysis: Analysis, labels: Sequence[str], base: str, axes: Axes) -> None:
    _series(analysis, labels, axes, lambda cell: analysis.relative(cell, base, "seconds"))
    _tolerance_axis(analysis, axes, f"time over {base}'s")
    axes.axhline(1, **GUIDE)
    # On a narrower scale, timing noise would look like a finding.
    axes.update_datalim([(axes.get_xlim()[0], ratio) for ratio in (0.7, 1.5)])
    axes.autoscale_view(scalex=False)
    logarithmic(axes)


def draw_saving(analysis: Analysis, axes: Axes) -> None:
    # The twins that reuse samples have a figure of their own.
    twins = set(filter(analysis.reuses, analysis.reuse_pairs())) - {analysis.baseline}
    shown = [label for label in analysis.cells if label not in twins]
    _ratios(analysis, shown if len(shown) > 1 else list(analysis.cells), analysis.baseline, axes)


def draw_reuse(analysis: Analysis, axes: Axes) -> None:
    labels = analysis.reuse_pairs()
    base = min(filter(analysis.reuses, labels), key=lambda label: not label.startswith("cmlmc"))
    _ratios(analysis, labels, base, axes)
