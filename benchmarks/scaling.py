"""Time and memory per sample against the number of unknowns N, for problems with a random field.

    .venv/bin/python benchmarks/scaling.py

Each size runs in a new process with one thread. A sample is a field and a solve on two grids.
Time is the best of several, and memory the growth of the peak resident size, set-up included.
The last columns give the growth of each over that of N log N, so 1 or less is the aim.
"""

import itertools
import json
import math
import os
import resource
import subprocess
import sys
import time

MATERN = {"covariance": "matern", "smoothness": 1.0}
EXPANSION = {"covariance": "separable_exponential", "method": "karhunen_loeve"}
CASES = {  # axes, cells per axis on grids at least ten times apart, and the field
    "1-D circulant": (1, 512, 6144, 65536, MATERN),
    "2-D circulant": (2, 96, 320, 1024, MATERN),
    "3-D circulant": (3, 20, 48, 112, MATERN),
    "2-D expansion": (2, 96, 320, 1024, EXPANSION),
    "3-D expansion": (3, 20, 48, 112, EXPANSION),
}


def measure(case, cells):
    import numpy as np

    from cmlmc_hpc import problems

    axes, *_, law = CASES[case]
    model = problems.EllipticProblem(
        cells=(cells // 4,) * axes,
        coefficient=problems.LogNormalField(log_variance=1.0, correlation_length=0.3, **law),
        boundary={
            "x_min": problems.Dirichlet(1.0),
            "x_max": problems.Dirichlet(0.0),
            "others": problems.Flux(0.0),
        },
        quantity=problems.EffectivePermeability(),
    )
    rng = np.random.default_rng(1)
    model.sample(0, 1, rng)  # loads the libraries
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    model.sample(2, 1, rng)
    times = []
    while len(times) < 3 or sum(times) < 0.3:
        start = time.perf_counter()
        model.sample(2, 1, rng)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return min(times), max(peak - before, 1) / 1024


def main():
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    print(f"{'':14}{'N':>18}{'ms':>18}{'MB':>16}{'time':>7}{'memory':>7}")
    for case, (axes, *sizes, _) in CASES.items():
        rows = []
        for cells in sizes:
            command = [sys.executable, __file__, case, str(cells)]
            measured = json.loads(subprocess.check_output(command, env=os.environ | threads))
            rows.append(((cells + 1) ** axes, *measured))
        for (n0, t0, m0), (n1, t1, m1) in itertools.pairwise(rows):
            allowed = n1 * math.log(n1) / (n0 * math.log(n0))
            print(
                f"{case:14}{n0:9}{n1:9}{1e3 * t0:9.2f}{1e3 * t1:9.2f}{m0:8.1f}{m1:8.1f}"
                f"{t1 / t0 / allowed:7.2f}{m1 / m0 / allowed:7.2f}"
            )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
