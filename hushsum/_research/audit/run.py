"""The whole audit."""

from collections.abc import Callable
from pathlib import Path

from hushsum._research.audit import guard_trials, outcome_trials, paper_trials
from hushsum._research.audit.scores import Report

_TRIALS = {
    "the guards": guard_trials.try_guards,
    "Theorem 2's cases": paper_trials.try_theorem,
    "a complete graph, collusion and fixed weights": paper_trials.try_complete_graph,
    "wiretaps and the coordinator": paper_trials.try_links,
    "tracking, linear models": outcome_trials.try_tracking,
    "tracking, logistic models": outcome_trials.try_tracking_logistic,
    "sealed, linear models": outcome_trials.try_sealed,
    "a rare category": outcome_trials.try_rare_category,
    "sealed, logistic models": outcome_trials.try_sealed_logistic,
}


def run_audit(seed: int, plots: Path | None, announce: Callable[[str], None]) -> Report:
    report = Report(seed=seed)
    announce("the paper's experiment")
    experiment = paper_trials.try_experiment(report)
    if plots is not None:
        from hushsum._research.audit.figures import write_figures

        write_figures(plots, experiment)
    for subject, trial in _TRIALS.items():
        announce(subject)
        trial(report)
    return report
