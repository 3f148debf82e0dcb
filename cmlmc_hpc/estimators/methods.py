"""From the rounds so far to the next plan, by any method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmlmc_hpc.errors import InputError
from cmlmc_hpc.estimators import guards, limits
from cmlmc_hpc.estimators.continuation import Forecast, Planner
from cmlmc_hpc.estimators.diagnostics import warnings_of
from cmlmc_hpc.estimators.evidence import Evidence
from cmlmc_hpc.estimators.limits import Verdict
from cmlmc_hpc.estimators.paper import step_paper
from cmlmc_hpc.estimators.records import Assessment, Decision, Goal, Hierarchy, Plan, Round
from cmlmc_hpc.estimators.run import Run
from cmlmc_hpc.estimators.schemes import SCHEMES, Multilevel
from cmlmc_hpc.estimators.settings import Settings, resolve
from cmlmc_hpc.estimators.standard import assess_standard, plan_standard
from cmlmc_hpc.model import Array

METHODS = ("cmlmc", "smlmc", "mc", "mlqmc")
_MOST_SAMPLES = 1e15  # counts stay exact as floats


def _settings_for(method: str, settings: Settings) -> Settings:
    """The paper has neither "mc" nor "mlqmc", so its preset's numbers do not apply to them."""
    if method in SCHEMES and settings.algorithm == "paper":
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


def _propose(method: str, evidence: Evidence) -> tuple[Assessment, Plan | None] | None:
    """Return the estimate and the next plan of a method from the paper; None for the others."""
    run = evidence.run
    if method == "smlmc":
        assessment = assess_standard(evidence)
        return assessment, plan_standard(evidence, assessment)
    if run.settings.algorithm == "paper" and run.levels.deepest > 0:
        return step_paper(run, evidence.reach)
    return None


def _step(method: str, evidence: Evidence) -> tuple[Assessment, Verdict | Plan | None]:
    """Return the estimate, and what follows it; None if the goal is met."""
    run, proposal = evidence.run, _propose(method, evidence)
    assessment, plan = proposal or (evidence.assessment(), None)
    met = plan is None if proposal else (assessment.error <= evidence.tolerance).all()
    if any((pilot := _pilot(method, run)).samples):
        return assessment, pilot
    if not proposal and (search := _probe(run, guards.search_counts(run))):
        return assessment, search
    if method != "mc" and (coupling := _probe(run, limits.check_coupling(run))):
        return assessment, coupling
    # The paper's error estimates assume convergence, so their word is not enough against it.
    doubted = proposal and limits.contradicted(evidence, bool(met))
    if met and not doubted:
        return assessment, None
    if limit := limits.check_value(evidence) or _probe(run, limits.check_depth(evidence)):
        return assessment, limit
    if doubted and run.levels.deepest < evidence.reach:
        return assessment, run.probe(guards.deeper_counts(evidence, run.levels.deepest + 1))
    if doubted and met:
        return assessment, limits.out_of_reach(evidence)
    return assessment, plan if proposal else Planner(evidence).plan()


def _unaffordable(run: Run, plan: Plan, forecast: Forecast | None) -> Verdict | None:
    """Return a verdict if the plan cannot be paid for, or is the start of an endless run."""
    work = run.work(plan.samples)
    if work > run.budget:
        needed = run.spent + max(work, forecast.work if forecast else 0.0)
        return Verdict(
            "max_work",
            f"max_work is {run.goal.max_work:.3g}, but the tolerance needs "
            f"{'about' if forecast else 'at least'} {needed:.3g}",
        )
    endless = forecast and plan.tolerance is not None and run.goal.max_work is None
    if max(forecast.samples if forecast and endless else plan.samples) > _MOST_SAMPLES:
        return Verdict("max_work", f"the tolerance needs over {_MOST_SAMPLES:.0e} samples")
    return None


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
        evidence = Evidence(run, SCHEMES.get(method, Multilevel)(run))
        assessment, step = _step(method, evidence)
        decision = Decision(assessment, None, warnings=warnings_of(run))
        forecast = Planner(evidence).forecast() if isinstance(step, Plan) else None
    else:
        step, decision, forecast = _pilot(method, run), Decision(None, None), None
        affordable = run.budget / run.costs(0)[0]
        if run.work(step.samples) > run.budget and affordable >= 2:
            step = run.probe(2 ** np.floor(np.log2([affordable])))

    if isinstance(step, Plan):
        step = _unaffordable(run, step, forecast) or step
    if isinstance(step, Plan):
        remaining = max(run.work(step.samples), min(forecast.work if forecast else 0, run.budget))
        return replace(decision, plan=step, remaining_work=remaining)
    if step is None:
        return decision
    return replace(decision, cause=step.cause, message=step.message, needed_level=step.needed_level)
