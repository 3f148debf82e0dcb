"""How often the error exceeds the tolerance, on the test bed and on the paper's problems.

python benchmarks/confidence.py models|problems|methods [SEEDS] [PART OF A NAME]
"""

import sys
from pathlib import Path

import cmlmc_hpc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.estimators.driver import count_misses, most_misses
from tests.estimators.models import ANSWERS, MODELS

COLUMNS = [(confidence, given) for confidence in (0.95, 0.99) for given in (True, False)]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(first: str, runs: int) -> None:
    row(first, *(f"{c}, rates {'given' if given else 'fitted'}" for c, given in COLUMNS))
    row("---", *["--:"] * len(COLUMNS))
    row("*most that pass*", *(most_misses(runs, 1 - c) for c, _ in COLUMNS))


def problem_misses(name: str, tol: float, runs: int, scheme: str = "", **options: object) -> int:
    problem = cmlmc_hpc.load_problem(name, **({"scheme": scheme} if scheme else {}))
    results = (cmlmc_hpc.estimate(problem, tol, seed=seed, **options) for seed in range(runs))
    return sum(not r.converged or abs(r.value - ANSWERS[name]) > tol for r in results)


def models(runs: int = 400, only: str = "") -> None:
    header("Model", runs)
    for index, (name, model) in enumerate(MODELS.items()):
        if only in name:
            seeds = range(10**6 * (index + 1), 10**6 * (index + 1) + runs)
            options = ({"confidence": c, "rates": model.rates if g else None} for c, g in COLUMNS)
            row(name, *(count_misses(model, seeds, **each) for each in options))


def problems(runs: int = 400, only: str = "") -> None:
    header("Problem", runs)
    for name, tol in [("ex1", 1e-2), ("ex3", 1e-2)]:
        if only in name:
            options = ({"confidence": c, "rates": None if g else "fit"} for c, g in COLUMNS)
            row(f"{name}, TOL {tol:g}", *(problem_misses(name, tol, runs, **o) for o in options))


def methods(runs: int = 200, only: str = "") -> None:
    row("Problem", "TOL", "Method", f"Misses (at most {most_misses(runs, 0.05)} pass)")
    row("---", "--:", "---", "--:")
    for name, tol, options in [
        ("ex1", 2e-3, {"method": "mlqmc"}),
        ("ex2", 5e-3, {"method": "mlqmc"}),
        ("ex3", 2e-3, {"method": "mlqmc"}),
        ("ex3", 5e-4, {"method": "mlqmc", "scheme": "milstein"}),
        ("ex3", 5e-3, {"method": "cmlmc"}),
        ("ex3", 5e-3, {"method": "cmlmc", "preset": "paper"}),
        ("ex3", 1e-2, {"method": "smlmc"}),
        ("ex3", 1e-2, {"method": "mc"}),
    ]:
        label = ", ".join(options.values())
        if only in f"{name} {label}":
            row(name, f"{tol:g}", label, problem_misses(name, tol, runs, **options))


if __name__ == "__main__":
    table, *rest = sys.argv[1:] or ["models"]
    tables = {"models": models, "problems": problems, "methods": methods}
    tables[table](*map(int, rest[:1]), *rest[1:])
