"""Draw the paper's figures, and print the tables of docs/paper.md, from reproduce-paper.sh's files.

python jobs/paper_figures.py FOLDER
"""

import io
import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cmlmc_hpc.reporting import study_charts as charts
from cmlmc_hpc.reporting.charts import legend_lines, styled
from cmlmc_hpc.storage.study_file import read_study
from cmlmc_hpc.studies.statistics import Analysis

# Each study's title, and its row in the paper's table: d, γ per unknown, q1, q2, s1, s2.
PAPER = {
    "ex1-gmres": ("Ex.1, GMRES", 3, 1, 2, 4, 2, 0),
    "ex2-gmres": ("Ex.2, GMRES", 3, 1, 2, 4, 2, 0),
    "ex3": ("Ex.3", 1, 1, 1, 1, 2, 2),
    "ex1-mumps": ("Ex.1, MUMPS", 3, 1.5, 2, 4, 2.25, 0),
    "ex2-mumps": ("Ex.2, MUMPS", 3, 1.5, 2, 4, 2.25, 0),
}
CMLMC, DEFAULT = "cmlmc:paper", "cmlmc:default"
FIGURES = {
    "time": lambda found, axes: charts.draw_effort(found, [CMLMC, DEFAULT], "seconds", axes),
    "levels": lambda found, axes: charts.draw_levels(found, [CMLMC, DEFAULT], axes),
    "errors-cmlmc": lambda found, axes: charts.draw_errors(found, CMLMC, axes),
    "errors-smlmc": lambda found, axes: charts.draw_errors(found, found.using("smlmc")[0], axes),
    "normality": lambda found, axes: charts.draw_normality(found, CMLMC, axes),
    "saving": charts.draw_saving,
    "theta": lambda found, axes: charts.draw_theta(found, [CMLMC, DEFAULT], axes),
    "reuse": charts.draw_reuse,
}


def draw(studies, draw_panel, path):
    """One panel for each study, and the legend in the sixth place."""
    with styled():
        figure = Figure(figsize=(10, 5.6), layout="constrained")
        *panels, spare = figure.subplots(2, 3).flat
        legend = {}
        for (name, found), axes in zip(studies.items(), panels, strict=True):
            draw_panel(found, axes)
            axes.set_title(PAPER[name][0], loc="left")
            lines = legend_lines(axes)
            if own := [lines.pop(label) for label in list(lines) if label.startswith("TOL")]:
                axes.legend(handles=own)
            legend |= lines
        spare.axis("off")
        if legend:
            spare.legend(legend.values(), legend, loc="center", fontsize=9)
        figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    Image.open(image).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def table(header, rows):
    for row in header, ["---"] * len(header), *rows:
        print("|", " | ".join(map(str, row)), "|")
    print()


def rate_row(folder, name, found):
    title, dimension, gamma, q1, q2, s1, s2 = PAPER[name]
    check = json.loads((folder / f"{name}-check.json").read_text())
    tols = np.array([cell.tol for cell in found.cells[CMLMC][-3:]])
    # The slope that the paper's law has over these same tolerances.
    law = -np.polyfit(np.log(tols), np.log(tols**-s1 * np.abs(np.log(tols)) ** s2), 1)[0]
    measured = check["cost_rate"] / dimension, check["weak_rate"][0], check["strong_rate"][0]
    pairs = (
        f"{ours:.2f} ({theirs:g})" for ours, theirs in zip(measured, (gamma, q1, q2), strict=True)
    )
    slopes = (f"{found.slope(CMLMC, column):.2f}" for column in ("work", "seconds"))
    return [title, *pairs, f"{s1:g}, {s2:g}", f"{law:.2f}", *slopes]


def saving_row(name, found, labels):
    def ratios(label):
        if label not in found.cells:
            return "-"
        cell = found.cells[label][-1]
        return "{:.2f} ({:.2f})".format(*(found.ratio(cell, c) for c in ("seconds", "work")))

    cell = found.cells[CMLMC][-1]
    return [PAPER[name][0], cell.tol, f"{cell.median('seconds'):.2f} s", *map(ratios, labels)]


def design_row(name, found):
    def misses(labels):
        cells = [cell for label in labels for cell in found.cells[label]]
        return f"{sum(map(found.misses, cells))} of {sum(len(cell.trials) for cell in cells)}"

    design, trials = found.study.design, found.study.trials.values()
    groups = (
        [each for each in found.cells if each.startswith(CMLMC)],
        [DEFAULT],
        found.using("smlmc"),
    )
    return [
        PAPER[name][0],
        ", ".join(f"{tol:g}" for (tol,) in design.tolerances),
        design.repeats,
        f"{sum(trial.seconds for trial in trials):.0f}",
        sum(bool(trial.cause) for trial in trials),
        *map(misses, groups),
    ]


def main(folder):
    studies = {name: Analysis(read_study(folder / f"{name}.h5")) for name in PAPER}
    for name, draw_panel in FIGURES.items():
        draw(studies, draw_panel, folder / f"paper-{name}.png")
    header = ["", "TOL", "Repeats", "Core-seconds", "Not converged"]
    header += ["Misses: CMLMC, paper", "CMLMC, default", "SMLMC"]
    table(header, (design_row(*each) for each in studies.items()))
    header = ["", "γ̃", "q₁", "q₂", "Paper's s₁, s₂", "Their slope here", "Work", "Time"]
    table(header, (rate_row(folder, *each) for each in studies.items()))
    labels = [label for label in studies["ex3"].cells if label != CMLMC]
    table(["", "TOL", CMLMC, *labels], (saving_row(*each, labels) for each in studies.items()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
