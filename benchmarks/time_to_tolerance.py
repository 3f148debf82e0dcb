"""Time to tolerance, beside a commit with plain Monte Carlo sampling and untuned solvers.

    python benchmarks/time_to_tolerance.py [--against COMMIT] [--seeds 3] [--ranks 1] [CASE ...]

Each figure is the median over seeds of a whole command, start-up included.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from timing import ROOT, timed_run

UNTUNED = "b5e50da"
# Problem, tolerance, true value, and the options of the best method.
CASES = {
    "ex1": ("ex1", 5e-4, 1.6027531, []),
    "ex2": ("ex2", 2e-3, 2.3628268, []),
    "ex3": ("ex3", 5e-4, 1.04505835721856, ["--scheme", "milstein"]),
    "darcy": ("examples/darcy_flow_cell.toml", 2e-3, 0.0, []),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--against", default=UNTUNED)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for case in arguments.cases:
            problem, tol, truth, best = CASES[case]
            sides = {
                "untuned cmlmc": (Path(folder), []),
                "cmlmc": (ROOT, []),
                " ".join(["mlqmc", *best]): (ROOT, ["--method", "mlqmc", *best]),
            }
            start = 0.0
            for side, (tree, options) in sides.items():
                timed_run([problem, "--tol", 1, *options], tree=tree)  # compiles the bytecode
                words = [problem, "--tol", tol, *options, "--seed"]
                runs = [
                    timed_run([*words, seed], arguments.ranks, tree)
                    for seed in range(arguments.seeds)
                ]
                wall = median(run["wall"] for run in runs)
                start = start or wall
                worst = max(abs(run["value"] - truth) for run in runs) / tol
                print(
                    f"{case} at {tol:g}, {side}: {wall:.2f} s, {start / wall:.1f}x; "
                    f"largest error {worst:.2f} TOL",
                    flush=True,
                )


if __name__ == "__main__":
    main()
