import os

from tests.processes import cmlmc


def test_a_sound_installation_has_no_fault():
    done = cmlmc("doctor")
    assert done.returncode == 0, done.stdout
    assert "MUMPS       available" in done.stdout
    assert "matches the library" in done.stdout


def test_each_fault_has_a_remedy(tmp_path):
    launcher = tmp_path / "mpiexec"  # starts its processes without joining them
    launcher.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    launcher.chmod(0o755)
    (tmp_path / "petsc4py.py").write_text("raise ImportError('libpetsc.so is missing')")
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(tmp_path)}
    done = cmlmc("doctor", env=env)
    assert done.returncode == 1
    assert "separate rank 0s" in done.stdout
    assert "libpetsc.so is missing" in done.stdout
    assert done.stdout.count("FAULT") == done.stdout.count("Remedy:") == 2
