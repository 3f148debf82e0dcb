"""From the rounds so far to the next plan, by any method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.estimators import guards, limits
from cmlmc_hpc.estimators.continuation import Planner
from cmlmc_hpc.estimators.diagnostics import warnings_of
from cmlmc_hpc.estimators.evidence import Evidence
from cmlmc_hpc.estimators.limits import Verdict
from cmlmc_hpc.estimators.paper import step_paper
from cmlmc_hpc.estimators.records import Assessment, Decision, Goal, Hierarchy, Plan, Round
from cmlmc_hpc.estimators.run import Run
from cmlmc_hpc.estimators.schemes import Multilevel, QuasiRandom, SingleLevel
from cmlmc_hpc.estimators.settings import Settings, resolve
from cmlmc_hpc.estimators.standard import assess_standard, plan_standard
from cmlmc_hpc.model import Array

METHODS = ("cmlmc", "smlmc", "mc", "mlqmc")
_SCHEMES = {"mc": SingleLevel, "mlqmc": QuasiRandom}
_MOST_SAMPLES = 1e15  # counts stay exact as floats


def _settings_for(method: str, settings: Settings) -> Settings:
    """The paper has neither "mc" nor "mlqmc", so its preset's numbers do not apply to them."""
    if method in _SCHEMES and settings.algorithm == "paper":
        kept = ("confidence_factor", "rarest_event", "replicates")
        return resolve(Settings(**{name: getattr(settings, name) for name in kept}))
    if method == "mlqmc" and not settings.reuse_samples:
        raise InputError(
            "mlqmc extends its sequences from round to round, so it must reuse samples"
        )
    return settings


def _pilot(method: str, run: Run) -> Plan:
    """Return what is missing of the initial hierarchy."""
    if method == "smlmc":
        return run.probe(np.array([run.settings.initial_samples]))
    return run.probe(guards.pilot_counts(run))


def _probe(run: Run, finding: Verdict | Array | None) -> Verdict | Plan | None:
    if finding is None or isinstance(finding, Verdict):
        return finding
    plan = run.probe(finding)
    return plan if any(plan.samples) else None


def _step(method: str, evidence: Evidence) -> tuple[Assessment, Verdict | Plan | None]:
    """Return the estimate, and what follows it; None if the goal is met."""
    run = evidence.run
    classical = method == "smlmc" or (run.settings.algorithm == "paper" and run.levels.deepest > 0)
    if not classical:
        assessment, plan = evidence.assessment(), None
        met = bool((assessment.error <= evidence.tolerance).all())
    else:
        if method == "smlmc":
            assessment = assess_standard(evidence)
            plan = plan_standard(evidence, assessment)
        else:
            assessment, plan = step_paper(run)
        met = plan is None

    if any((pilot := _pilot(method, run)).samples):
        return assessment, pilot
    if not classical and (search := _probe(run, guards.search_counts(run))):
        return assessment, search
    if method != "mc" and (coupling := _probe(run, limits.check_coupling(run))):
        return assessment, coupling
    doubted = classical and evidence.may_stall().any()
    if met and not doubted:
        return assessment, None
    if limit := limits.check_value(evidence) or _probe(run, limits.check_depth(evidence)):
        return assessment, limit
    if met and run.levels.deepest < run.hierarchy.max_level:
        return assessment, run.probe(guards.deeper_counts(evidence, run.levels.deepest + 1))
    return assessment, plan if classical else Planner(evidence).plan()


def _afford(run: Run, plan: Plan, final_count: float) -> Verdict | Plan:
    """Return the plan if it can be paid for."""
    work = run.work(plan.samples)
    if work > run.budget:
        if not run.history and run.budget >= 2 * run.costs(0)[0]:
            return run.probe(np.array([2 ** np.floor(np.log2(run.budget / run.costs(0)[0]))]))
        return Verdict(
            "max_work",
            f"the work budget of {run.goal.max_work:.3g} is too small: {run.spent:.3g} is spent, "
            f"and the next round would cost {work:.3g}",
        )
    endless = run.goal.max_work is None and plan.tolerance is not None
    if max(*plan.samples, final_count if endless else 0) > _MOST_SAMPLES:
        return Verdict("max_work", f"the tolerance needs over {_MOST_SAMPLES:.0e} samples")
    return plan


def decide(
    method: str, goal: Goal, hierarchy: Hierarchy, settings: Settings, history: Sequence[Round]
) -> Decision:
    """Return the estimate that ``history`` supports, and what to draw next.

    ``settings`` must have been resolved. The answer depends on the arguments alone.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    settings = _settings_for(method, settings)
    replicates = (settings.replicates or 0) if method == "mlqmc" else 0
    run = Run(goal, hierarchy, settings, history, replicates)
    step: Verdict | Plan | None
    if history:
        evidence = Evidence(run, _SCHEMES.get(method, Multilevel)(run))
        assessment, step = _step(method, evidence)
        decision = Decision(assessment, None, warnings=warnings_of(run))
    else:
        step, decision = _pilot(method, run), Decision(None, None)

    if isinstance(step, Plan):
        forecast = Planner(evidence).forecast() if history else None
        step = _afford(run, step, forecast[0].max() if forecast else 0.0)
    if isinstance(step, Plan):
        remaining = max(run.work(step.samples), min(forecast[1] if forecast else 0.0, run.budget))
        return replace(decision, plan=step, remaining_work=remaining)
    if step is None:
        return decision
    return replace(decision, cause=step.cause, message=step.message, needed_level=step.needed_level)
