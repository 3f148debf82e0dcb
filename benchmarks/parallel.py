"""Two ranks against one process, from the command's start to its exit, with a file.

python benchmarks/parallel.py [PROBLEM] [TOL] [REPEATS]
"""

import sys
import tempfile

from timing import timed_run


def main(problem: str = "ex1", tol: str = "3e-4", repeats: str = "3") -> None:
    with tempfile.TemporaryDirectory() as folder:
        words = [problem, "--tol", tol, "--seed", 1, "--out", f"{folder}/run.h5", "--force"]
        for _ in range(int(repeats)):
            one, two = timed_run(words), timed_run(words, ranks=2)
            assert one["value"] == two["value"]
            ratio = one["wall"] / two["wall"]
            alone, together = (sum(each["seconds"] for each in r["levels"]) for r in (one, two))
            print(
                f"one process {one['wall']:.1f} s, two ranks {two['wall']:.1f} s: {ratio:.2f}x; "
                f"the ranks sample {together / (2 * two['seconds']):.1%} of the run, "
                f"at {alone / together:.2f} of the speed of one alone"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
