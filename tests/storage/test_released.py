"""Files written in each format version. Every later release must open them: never remake them."""

import shutil
from pathlib import Path

import pytest

from cmlmc_hpc import load_result, resume
from cmlmc_hpc.storage.study_file import read_study

RELEASED = Path(__file__).parent / "released"


def test_a_stopped_run_of_version_1_opens_and_resumes(tmp_path):
    stored = load_result(RELEASED / "run-1.h5")
    assert (stored.value, stored.samples) == (1.0363794107808093, (44377, 512, 2544))
    path = shutil.copy(RELEASED / "run-1.h5", tmp_path)
    # NumPy does not promise the same random numbers in every release.
    resumed = resume(path, trust_model=True)
    assert resumed.converged
    assert resumed.value == pytest.approx(1.04505835721856, abs=2 * resumed.tol)


def test_a_study_of_version_1_opens():
    study = read_study(RELEASED / "study-1.h5")
    assert (study.status, len(study.trials)) == ("complete", 16)
