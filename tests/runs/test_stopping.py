"""Real signals, to real processes."""

import json
import signal

import h5py
import pytest

from cmlmc_hpc import load_result
from tests.processes import cmlmc, model, outcome, started, wait_until
from tests.runs.kills import kill_and_resume

ASK = (model("paced"), "--tol", 0.005, "--seed", 1, "--json")


@pytest.fixture(scope="module")
def unbroken():
    return outcome(cmlmc("run", *ASK).stdout)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_kill_at_any_moment_resumes_to_the_unbroken_result(tmp_path, ranks):
    assert kill_and_resume(tmp_path, 3, ranks).total() == 3


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGINT, None), (signal.SIGUSR1, 3)]
)
def test_a_signal_saves_prints_and_exits_with_75(tmp_path, unbroken, number, ranks):
    out, gate = tmp_path / "my run.h5", tmp_path / "gate"
    gate.touch()
    with started("run", *ASK, "--out", out, ranks=ranks, env={"GATE": str(gate)}) as process:
        wait_until(gate.with_suffix(".reached").exists)
        process.send_signal(number)
        printed, said = process.communicate(timeout=30)
    assert process.returncode == 75, said
    assert json.loads(printed)["converged"] is False
    assert f"cmlmc resume '{out}'" in said
    assert outcome(cmlmc("resume", out, "--json").stdout) == unbroken


def test_max_time_under_mpi(tmp_path, unbroken):
    out, gate = tmp_path / "run.h5", tmp_path / "gate"
    gate.touch()
    done = cmlmc("run", *ASK, "--out", out, "--max-time", "0.5s", ranks=2, env={"GATE": str(gate)})
    assert done.returncode == 75
    assert outcome(cmlmc("run", *ASK, "--out", out, "--resume", ranks=3).stdout) == unbroken


def test_a_live_run_saves_within_an_iteration_bars_writers_and_ignores_readers(tmp_path, unbroken):
    out, gate = tmp_path / "run.h5", tmp_path / "gate"
    gate.touch()
    asked = ("run", *ASK, "--out", out, "--save-interval", 0.05)
    with started(*asked, env={"GATE": str(gate)}) as process:
        wait_until(gate.with_suffix(".reached").exists)
        wait_until(lambda: sum(level.drawn for level in load_result(out).levels) > 15_000)
        assert load_result(out).status == "running"
        second = cmlmc("resume", out)
        assert second.returncode == 2
        assert "another run is writing it" in second.stderr
        with h5py.File(out) as reader:  # with HDF5's lock on it
            gate.unlink()
            printed, _ = process.communicate(timeout=30)
            assert reader["result"].attrs["status"] == "running"
    assert outcome(printed) == unbroken
    assert load_result(out).converged


def test_a_stop_is_saved_and_printed_while_compiled_code_still_runs(tmp_path):
    out, gate = tmp_path / "run.h5", tmp_path / "gate"
    gate.touch()
    with started("run", model("compiled"), *ASK[1:], "--out", out, env={"GATE": str(gate)}) as run:
        wait_until(gate.with_suffix(".reached").exists)
        run.send_signal(signal.SIGUSR1)
        wait_until(lambda: load_result(out).status == "stopped", 20)
        assert json.loads(run.stdout.readline())["cause"] == "SIGUSR1"
        gate.unlink()
        assert not run.communicate(timeout=30)[0]
    assert run.returncode == 75


def test_a_model_that_exits_from_compiled_code_has_failed():
    done = cmlmc("run", model("fortran_stop"), "--tol", 0.1)
    assert done.returncode == 1
    assert "batch 0, rank 0: its compiled code ended the process" in done.stderr
