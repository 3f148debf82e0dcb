"""Knowing when a goal cannot be met, and why."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmlmc_hpc.estimators.evidence import LIKELY, LOW, Evidence
from cmlmc_hpc.estimators.guards import deeper_counts
from cmlmc_hpc.estimators.levels import ratio
from cmlmc_hpc.estimators.moments import COARSE, DIFFERENCE, FINE
from cmlmc_hpc.estimators.run import Run
from cmlmc_hpc.estimators.variances import freedom
from cmlmc_hpc.model import Array

# Costs in level-0 samples.
_COURTESY = 2.0**18  # past this, a lost run no longer sharpens its best estimate
_SEARCH_FOR_SIGN = 2.0**20  # past this, a value that may be 0 is given up, unless there is a budget


@dataclass(frozen=True)
class Verdict:
    """Why a run ends short of its goal."""

    cause: str
    message: str
    needed_level: int | None = None


def _patience(run: Run) -> int:
    """Return the level by which a sound hierarchy has begun to converge: h is 64 times smaller."""
    return min(max(math.ceil(6 / math.log2(run.hierarchy.refinement) - 1e-9), 4), 12)


def check_coupling(run: Run) -> Verdict | Array | None:
    """Return a verdict if fine and coarse are independent, or the counts that would tell."""
    levels = run.levels
    known = levels.deepest
    window = slice(max(1, known - 2), None)
    variance, count = levels.variance[:, window], levels.count[window]
    # 1 for independent values, and near 0 for coupled ones.
    share = ratio(variance[DIFFERENCE], variance[FINE] + variance[COARSE])
    kurtosis = levels.kurtosis[FINE:, window].max(axis=0)
    degrees = freedom(count, kurtosis)
    # Independent copies have like variances; unlike ones give a share near 1 whatever the coupling.
    alike = 4 * variance[FINE:].min(axis=0) > variance[FINE:].max(axis=0)
    telling = (degrees >= 6) & alike
    coupled = share < 0.85 * np.exp(-3 / np.sqrt(np.maximum(degrees, 1)))
    suspect = telling.any(axis=0) & ~(telling & coupled).any(axis=0)
    if not suspect.any():
        return None
    depth = max(_patience(run) - 2, 3)
    deepest = max(known, min(depth, run.hierarchy.max_level))
    enough = 128 if deepest >= depth else 512
    wanted = enough * max((kurtosis[:, suspect].max() - 1) / 2, 1)
    if known == deepest and count.min() >= min(wanted / 2, 1e5):
        return Verdict(
            "uncoupled",
            f"fine and coarse values are not coupled: on level {known} their correlation is "
            f"{1 - share[-1, suspect].max():.2f}; compute both from the same random inputs",
        )
    # One level at a time, since the next may clear the suspicion.
    counts = np.zeros(known + 1 + (known < deepest))
    counts[1:] = 16
    counts[max(1, len(counts) - 3) :] = 2 ** math.ceil(math.log2(min(wanted, 1e5)))
    return counts


def out_of_reach(evidence: Evidence) -> Verdict:
    """Say that the tolerance needs a deeper level than may be tried."""
    reach = evidence.reach
    needed = max(evidence.needed_level(LIKELY), reach + 1)
    bias = evidence.bias(reach, LIKELY)
    why = f"max_level is {reach}"
    if reach < evidence.run.hierarchy.max_level:
        why = f"without max_work no level past {reach} is tried"
    return Verdict(
        "max_level",
        f"the tolerance needs about level {needed}, but {why}: "
        f"the bias there is about {bias[np.argmax(bias - evidence.tolerance)]:.2g}",
        needed,
    )


def contradicted(evidence: Evidence, finished: bool) -> bool:
    """Return whether clear level means speak against going on, or against stopping here."""
    against = evidence.stalled > (0.2 if finished else 0.7)
    if finished:
        against |= evidence.bias(evidence.run.levels.deepest, LIKELY) > evidence.tolerance
    return bool((against & evidence.significant & (evidence.bound > evidence.tolerance)).any())


def check_depth(evidence: Evidence) -> Verdict | Array | None:
    """Return a verdict if no level is deep enough, or the counts that would tell."""
    run = evidence.run
    known, last = run.levels.deepest, run.hierarchy.max_level
    statistical, tolerance = evidence.statistical_error, evidence.tolerance
    weary = run.spent > _COURTESY * run.costs(0)[0]
    if known == 0:
        if last > 0 or run.hierarchy.exact or not (weary or (statistical <= tolerance).all()):
            return None
        message = "the bias cannot be estimated from level 0 alone, and max_level is 0"
        return Verdict("max_level", message, 2)

    # A relative tolerance may be larger than it looks.
    tolerance = run.tolerance(np.abs(evidence.scheme.value) + statistical)
    certainty = 0.5 if known == evidence.reach else 0.95 if known < 2 * _patience(run) + 2 else 0.8
    stalled = (evidence.stalled > certainty) & (evidence.bound > tolerance)
    if stalled.any() and known >= min(_patience(run), max(last, 3)):
        means = run.levels.mean[DIFFERENCE, -3:, int(np.argmax(stalled))]
        return Verdict(
            "no_convergence",
            f"the hierarchy does not converge: the means of levels {known - 2} to {known} are "
            f"{', '.join(f'{mean:.2g}' for mean in means)}, and show no decay",
        )
    deepest = evidence.reach
    lost = evidence.significant & (evidence.bias(deepest, LOW) > tolerance)
    if known < deepest:
        if not lost.any():
            return None
        # Means that may not fall at all are followed until that is settled.
        if known >= _patience(run) and evidence.stalled[lost].max() < 0.5:
            return out_of_reach(evidence)
        return deeper_counts(evidence, known + 1)
    likely = evidence.bias(known, LIKELY)
    lost &= weary | (statistical <= likely)
    lost |= (likely > 0.9 * tolerance) & (statistical <= likely / 2)
    lost |= (evidence.bound > 0.85 * tolerance) & (statistical <= 0.3 * tolerance)
    # Until the deepest mean is well known, more samples may still lower the bias.
    lost &= weary | (evidence.scheme.noise[-1] <= (0.05 * run.levels.mean[DIFFERENCE, -1]) ** 2)
    return out_of_reach(evidence) if lost.any() else None


def check_value(evidence: Evidence) -> Verdict | None:
    """Return a verdict if only a relative tolerance was given, and the value may be 0."""
    run, value, error = evidence.run, evidence.scheme.value, evidence.error
    lost = (np.array(run.goal.tol) == 0) & (np.abs(value) < 2 * error)
    if run.goal.max_work is not None or not lost.any():
        return None
    # Where level 0 is very cheap, even the pilot costs many of its samples.
    patience = _SEARCH_FOR_SIGN * (1 if run.levels.count.max() > 2**16 else 2**8)
    if run.spent < patience * run.costs(0)[0]:
        return None
    q = int(np.argmax(lost))
    return Verdict(
        "zero_value",
        f"the value, {value[q]:.2g} ± {error[q]:.2g}, may be 0, and then no relative tolerance can "
        "be met; give an absolute tolerance too, or a work budget",
    )
