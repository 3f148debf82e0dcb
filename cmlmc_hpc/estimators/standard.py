"""Standard MLMC (the paper's algorithm 1): one level at a time, with a fixed split θ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmlmc_hpc.estimators.allocation import classical_samples
from cmlmc_hpc.estimators.evidence import Evidence
from cmlmc_hpc.estimators.moments import DIFFERENCE
from cmlmc_hpc.estimators.records import Assessment, Plan

_SLOWEST_RATE = 0.5  # of a fitted q1, as is usual for this method


def assess_standard(evidence: Evidence) -> Assessment:
    """Estimate the error from the sample variances and the last two level means."""
    run, common = evidence.run, evidence.assessment()
    levels, used, beta = run.levels, run.used, run.hierarchy.refinement
    variances = levels.variance[DIFFERENCE]
    statistical = run.confidence_factor * np.sqrt((variances / used.count).sum(axis=0))
    q1 = common.weak_rate if run.hierarchy.rates else np.fmax(common.weak_rate, _SLOWEST_RATE)
    bias = common.bias
    if levels.deepest >= 2:
        above, last = np.abs(levels.mean[DIFFERENCE, -2:])
        bias = np.maximum(last, above / beta**q1) / (beta**q1 - 1)
    return replace(
        common,
        error=bias + statistical,
        bias=bias,
        statistical_error=statistical,
        level_variances=variances,
        weak_rate=q1,
    )


def plan_standard(evidence: Evidence, assessment: Assessment) -> Plan | None:
    """Run the hierarchy after a level was opened; otherwise stop, or open the next level."""
    run, tolerance = evidence.run, evidence.tolerance
    known, last = run.levels.deepest, evidence.reach
    theta = np.full(len(tolerance), run.settings.theta)
    # A relative tolerance of a value that may be 0 is approached in steps.
    vague = (np.array(run.goal.tol) == 0) & (np.abs(assessment.value) < 2 * assessment.error)
    target = np.where(vague, np.maximum(tolerance, assessment.statistical_error / 2), tolerance)
    deviation = np.maximum(theta * target / run.confidence_factor, 1e-100)
    counts = np.ceil(classical_samples(assessment.level_variances, run.costs(known), deviation))
    hierarchy = run.plan(np.maximum(counts, 1), target, theta)
    opened = run.history[-1].plan.tolerance is None
    # If the budget is short, keep it for the levels without which there is no error estimate.
    short = known < min(2, last) and run.work(hierarchy.samples) > run.budget / 2
    if opened and any(hierarchy.samples) and not short:
        return hierarchy
    if known >= min(2, last) and (assessment.error <= tolerance).all():
        return None
    if known < last:
        return Plan((0,) * (known + 1) + (run.settings.initial_samples,))
    # On the last level only more samples can help.
    return run.plan(np.ceil(2 * run.used.count[:, 0]), target, theta)
