"""Real jobs under mpiexec."""

import json
import shlex

import pytest

from cmlmc_hpc import load_result
from tests.processes import ROOT, cmlmc, model, outcome, python

ASK = ("--tol", 0.005, "--seed", 1, "--json")


@pytest.fixture(scope="module")
def alone():
    return outcome(cmlmc("run", model("paced"), *ASK).stdout)


@pytest.mark.parametrize(
    "asked",
    [("ex1", "--tol", 0.01), ("ex3", "--tol", 0.005, "--method", "mlqmc")],
    ids=["ex1", "ex3-mlqmc"],
)
def test_a_seed_gives_the_same_bits_on_one_two_and_three_ranks(asked):
    runs = [cmlmc("run", *asked, "--seed", 7, "--json", ranks=ranks) for ranks in (None, 2, 3)]
    assert [run.returncode for run in runs] == [0, 0, 0], runs[-1].stderr
    assert outcome(runs[0].stdout) == outcome(runs[1].stdout) == outcome(runs[2].stdout)


def test_every_rank_gets_the_same_result_or_the_same_error():
    code = """
import cmlmc_hpc, os
from mpi4py import MPI
from tests.models import not_a_number, plain, rank
users = set()
def counted(*arguments):
    users.add(rank())
    return plain(*arguments)
try:
    cmlmc_hpc.estimate(not_a_number, 0.002, seed=1)
except cmlmc_hpc.ModelError as error:
    said = str(error)
result = cmlmc_hpc.estimate(counted, 0.002)
everyone = MPI.COMM_WORLD.allgather((said, result.seed, result.value, result.samples))
assert len(set(everyone)) == 1 and "NaN" in said and result.converged
assert users, "a rank drew nothing"
"""
    done = python("-c", code, ranks=2, cwd=ROOT)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("ranks", "options", "shared"),
    [
        (2, ("--group-size", "1:2"), "level_1_on_2"),
        (4, ("--group-size", "1:2", "--group-size", "2:3"), "level_2_on_3"),
    ],
)
def test_groups_share_deep_samples_while_coarse_ones_run_alone(alone, ranks, options, shared):
    done = cmlmc("run", model("shared"), *ASK, *options, ranks=ranks)
    assert outcome(done.stdout) == alone, done.stderr
    counts = json.loads(done.stdout)["counts"]
    assert counts[shared] > 0
    assert not any(name.startswith("level_0") for name in counts)


def test_a_level_that_does_not_fit_ends_with_the_memory_that_it_needs():
    done = cmlmc("run", model("shared"), *ASK, "--memory", "2M", ranks=2)
    result = json.loads(done.stdout)
    assert (done.returncode, result["converged"], result["cause"]) == (3, False, "memory")
    assert len(result["levels"]) == 3
    assert set(result["counts"]) == {"level_2_on_2"}
    assert "MiB of memory" in result["message"]
    assert abs(result["value"] - 1) < result["error"]


@pytest.mark.parametrize(
    ("name", "ranks", "faulty", "options", "env"),
    [
        ("faulty", 2, 0, (), {"STALL": "1"}),
        ("faulty", 3, 2, (), {"STALL": "1"}),
        ("shared", 3, 2, ("--group-size", "1:2"), {}),
        ("shared", 2, 1, ("--group-size", "1:2"), {}),
    ],
    ids=["master", "worker", "in-a-group", "in-the-masters-group"],
)
def test_a_failure_on_one_rank_ends_the_job_and_loses_nothing(
    tmp_path, alone, name, ranks, faulty, options, env
):
    out = tmp_path / "run.h5"
    env = env | {"FAULTY_RANK": str(faulty), "PACE": "0.001"}
    done = cmlmc("run", model(name), *ASK, "--out", out, *options, ranks=ranks, env=env, timeout=40)
    assert done.returncode == 1
    assert not done.stdout
    assert done.stderr.count("cmlmc: error:") == 1
    assert f"rank {faulty}: ZeroDivisionError: the mesh has no cells" in done.stderr
    assert 'models.py", line' in done.stderr
    assert "cmlmc replay" in done.stderr
    saved = load_result(out)
    assert not saved.converged
    assert saved.work > 0
    assert outcome(cmlmc("resume", out, "--json").stdout) == alone


def test_the_advice_replays_the_very_batch():
    done = cmlmc("run", model("not_a_number"), *ASK, ranks=2)
    assert done.returncode == 1
    (advice,) = (line for line in done.stderr.splitlines() if "To replay" in line)
    again = cmlmc(*shlex.split(advice.split(": cmlmc ")[1]))
    assert again.returncode == 1
    (first,) = (line for line in done.stderr.splitlines() if "is NaN" in line)
    assert again.stderr.replace("rank 0", "").strip() == first.replace("rank 0", "").replace(
        "rank 1", ""
    )


def test_bad_input_is_reported_once():
    done = cmlmc("run", "ex3", "--tol", "-1", ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("cmlmc: error: tol must be") == 1


def test_separate_rank_zeros_are_refused(tmp_path):
    # What a process sees when srun, say, starts it without joining it to the others.
    env = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = cmlmc("run", "ex3", "--tol", 0.1, "--out", tmp_path / "run.h5", env=env)
    assert done.returncode == 2
    assert "4 separate rank 0s" in done.stderr
    assert not list(tmp_path.iterdir())
