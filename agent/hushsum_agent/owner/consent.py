"""What an owner is shown before any data moves: all that they agree to by taking part."""

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.owner.policy import MIN_COUNT, Policy, policy_in, risky_settings
from hushsum_agent.owner.terms import reasons_to_ask
from hushsum_core.errors import printable
from hushsum_core.models.method_choice import what_leaks
from hushsum_core.study import Study
from hushsum_core.study.request import describe_model

# How the lines that depend on the data begin.
DATA_LINES = ("columns read:", "rows:", "level names sent:")

_FEW_ROWS_PER_COLUMN = 10


def describe_run(study: Study, party: int, policy: Policy, frame: ModelFrame | None) -> list[str]:
    """One line for each subject. `frame` is None if there are no rows to speak of."""
    count = policy_in(study, policy).min_count
    own_objective = study.model.dimension is not None
    leaks = what_leaks(study.model, study.run.method, own_objective=own_objective)
    risks = [f"`{name}` {risk}" for name, risk in risky_settings(study.run).items()]
    lines = [
        f"fingerprint: {study.fingerprint} (the same at every party; in full "
        f"{study.full_fingerprint})",
        f"model: {describe_model(study.model)}",
        f"other parties: {', '.join(name for name in study.names if name != study.names[party])}",
        f"method: {study.run.method}. {leaks}",
        f"risky settings: {'; '.join(risks) or 'none'}",
    ]
    if own_objective:
        lines.append("guards: none can see inside your own objective")
    else:
        lines += ["rows: your data cannot run this model"] if frame is None else _data(frame, count)
    # A line break in the study's text must not pass for a line of this list.
    return [printable(line, len(line)) for line in lines]


def _data(frame: ModelFrame, count: int | None) -> list[str]:
    named = frame.named_levels(count or 1)
    sent = [f"{factor.label}: {', '.join(names)}" for factor, names in named.items() if names]
    return [
        f"columns read: {', '.join(frame.columns_used)}",
        f"rows: {frame.rows_used:,} rows to use, {frame.rows_left_out:,} left out",
        f"level names sent: {'; '.join(sent) or 'none'}",
        f"guards: they refuse, with --min-count {count}"
        if count
        else f"guards: they only warn. To make them refuse, give --min-count {MIN_COUNT}",
    ]


def cautions(frame: ModelFrame | None) -> list[str]:
    """What no guard can rule out, so that the owner must judge it."""
    if frame is None:
        return []
    reasons = reasons_to_ask(frame.formula).values()
    found = [f"{reason} Take part only if you see why it is there." for reason in reasons]
    if 0 < frame.rows_used < _FEW_ROWS_PER_COLUMN * len(frame.columns_used):
        found.append(
            "With so few rows for each column, other parties may be able to reconstruct them. "
            "Prefer the sealed method, and see docs/security.md."
        )
    return found
