import pytest

from cmlmc_hpc.reporting.study_table import study_data, study_text
from cmlmc_hpc.studies.statistics import Analysis
from tests.studies.made_up import SLOWNESS, made_up


def test_misses_ratios_and_slopes():
    (found,) = study_data(made_up())["quantities"]
    assert len(found["cells"]) == 9
    for cell in found["cells"]:
        assert (cell["runs"], cell["misses"]) == (5, 1)
        assert cell["unconverged"] == cell["variant"].startswith("smlmc")
        assert cell["time_ratio"] == pytest.approx(SLOWNESS[cell["variant"]])
        assert cell["true_error"] == pytest.approx(0.6 * cell["tol"])
    assert found["slopes"] == pytest.approx(dict.fromkeys(SLOWNESS, 2.25))


@pytest.mark.parametrize(("q2", "expected"), [(4, (2, 0)), (3, (2, 2)), (2.5, (2.25, 0))])
def test_the_theory_has_the_three_cases_of_the_complexity_theorem(q2, expected):
    assert Analysis(made_up(strong_rate=q2)).theory("cmlmc:fresh") == expected


def test_without_a_reference_the_tightest_converged_runs_stand_in():
    study = made_up(reference=None)
    assert Analysis(study).reference == pytest.approx(1 + 0.03 * (10 + 10 + 6) / 14)
    assert "the mean of the 14 converged runs at tolerance 0.1" in study_text(study)


def test_twins_differ_in_reuse_alone():
    assert Analysis(made_up()).reuse_pairs() == ["cmlmc:fresh", "cmlmc:reuse"]
