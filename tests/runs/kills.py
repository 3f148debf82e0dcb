"""Kill a run at random moments. `python -m tests.runs.kills 50` is the long form of the test."""

import json
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from cmlmc_hpc import load_result
from tests.processes import cmlmc, kill_tree, model, outcome, started

ASK = (model("paced"), "--tol", 0.02, "--seed", 5, "--json", "--save-interval", 0.002)
ENV = {"PACE": "0.002"}


def kill_and_resume(folder, kills, ranks):
    """Return how often a kill left no file, an unfinished run and a finished one."""
    began = time.monotonic()
    whole = cmlmc("run", *ASK, "--out", folder / "whole.h5", ranks=ranks, env=ENV)
    length = time.monotonic() - began
    start_up = length - json.loads(whole.stdout)["seconds"]
    chance, seen = random.Random(1), Counter()
    for kill in range(kills):
        out = folder / f"{kill}.h5"
        with started("run", *ASK, "--out", out, ranks=ranks, env=ENV) as process:
            time.sleep(chance.uniform(start_up / 2, length))
            kill_tree(process.pid)
        seen[load_result(out).status if out.exists() else "no file"] += 1
        again = ("resume", out, "--json") if out.exists() else ("run", *ASK, "--out", out)
        done = cmlmc(*again, ranks=chance.choice([None, 2, 3]))
        assert done.returncode == 0, done.stderr
        assert outcome(done.stdout) == outcome(whole.stdout)
    assert {path.suffix for path in folder.iterdir()} == {".h5"}
    return seen


if __name__ == "__main__":
    for ranks in None, 2:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"ranks {ranks or 1}:", kill_and_resume(Path(scratch), int(sys.argv[1]), ranks))
