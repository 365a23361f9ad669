"""The live page: the coordinator's metrics in words and a drawing."""

from hushsum._results.numbers import format_bytes, format_count, format_duration, format_rate
from hushsum._web.pages import render, render_page
from hushsum._web.plots import draw_graph
from hushsum_coordinator.metrics import Metrics, PartyMetrics
from hushsum_core.errors import listed

_NOTHING = "\N{EN DASH}"

# A state's words and its look.
_RUN_BADGES = {
    "waiting": ("Waiting", "wary"),
    "keys": ("Exchanging keys", "busy"),
    "running": ("Running", "busy"),
    "idle": ("Ready", "good"),
    "held": ("Held up", "wary"),
    "done": ("Done", "good"),
    "failed": ("Failed", "bad"),
}
_PARTY_BADGES = {
    "missing": ("missing", "wary"),
    "dropped": ("dropped", "plain"),
    "loading": ("reading data", "busy"),
    "up": ("up", "good"),
    "unready": ("not ready", "bad"),
    "joining": ("joined", "busy"),
    "done": ("done", "good"),
}
_REQUEST_LOOKS = {
    "done": "good",
    "running": "busy",
    "waiting for approval": "wary",
    "refused": "bad",
    "failed": "bad",
}
_STOPPED = ("Stopped", "plain")


def render_live_page(metrics: Metrics | None) -> str:
    return render_page("live.html", script="live.js", **_values(metrics, False))


def render_state(metrics: Metrics | None, last: bool) -> str:
    """The part of the page that changes. `last` says that the process is ending."""
    return render("state.html", **_values(metrics, last))


def _values(metrics: Metrics | None, last: bool) -> dict[str, object]:
    if metrics is None:
        return {"metrics": None, "badge": _STOPPED if last else ("Starting", "busy")}
    cut_short = last and not metrics.ended
    halted = cut_short or metrics.ended
    names = [party.name for party in metrics.parties]
    active = b"" if halted else metrics.active
    down = {detour.link for detour in metrics.detours if detour.down}
    return {
        "metrics": metrics,
        "badge": _STOPPED
        if cut_short
        else _RUN_BADGES["held" if metrics.hold_up else metrics.state],
        "sentence": (
            "The run was stopped before its end."
            if metrics.requests is None
            else "The coordinator has stopped."
        )
        if cut_short
        else _sentence(metrics),
        "headline": _headline(metrics, halted),
        "parties": [
            (party, _party_badge(party, halted and metrics.state != "done"))
            for party in metrics.parties
        ],
        "requests": [
            (each, _REQUEST_LOOKS.get(each.state, "plain")) for each in metrics.requests or ()
        ],
        "graph": draw_graph(names, metrics.edges, active, metrics.members, down),
        "caption": _caption(metrics, bool(active), len(down)),
    }


def _caption(metrics: Metrics, exchanging: bool, down: int) -> str:
    edges = format_count(len(metrics.edges))
    caption = f"Who sends to whom, over {edges} encrypted edges."
    if exchanging:
        caption = f"Active in this round, in blue: {metrics.active_edges:,} of {edges} edges."
    return f"{caption} Down and carried, in dashed red: {down:,}." if down else caption


def _party_badge(party: PartyMetrics, broken_off: bool) -> tuple[str, str]:
    if broken_off and party.joined:
        return "stopped", "plain"
    return _PARTY_BADGES.get(party.state, ("running", "busy"))


def _sentence(metrics: Metrics) -> str:
    if metrics.ended:
        return metrics.reason or "Every party in the run has the result."
    if metrics.hold_up:
        return metrics.hold_up
    if metrics.state == "idle":
        return "Every site is up."
    names = [party.name for party in metrics.awaited]
    if not names:
        return "Every party in the run has joined."
    doing = " to read data" if metrics.state != "running" and not metrics.missing else ""
    return f"Waiting for {listed(names)}{doing}."


def _headline(metrics: Metrics, halted: bool) -> dict[str, str]:
    parties = metrics.parties
    running = metrics.state == "running" and not halted
    days = metrics.certificate_days
    waiting = sum(site.waiting for site in metrics.sites)
    return {
        "Joined": f"{sum(party.joined for party in parties):,} of {len(parties):,}",
        **({"Decisions due": format_count(waiting)} if waiting else {}),
        **({} if days is None else {"Certificate": f"{int(days):,} days"}),
        **({"Call": format_count(metrics.call)} if metrics.call else {}),
        "Round": format_count(metrics.round),
        "Rounds/s": format_rate(metrics.rounds_per_s) if running else _NOTHING,
        "Distance": _NOTHING if metrics.relative_error is None else f"{metrics.relative_error:.2g}",
        # Each call of a program may have its own.
        **({} if metrics.call else {"Method": metrics.method}),
        "Time": format_duration(metrics.seconds),
        "Sent": format_bytes(sum(party.bytes_sent for party in parties)),
        "Messages": format_count(sum(party.messages for party in parties)),
        "Resends": format_count(sum(party.resends for party in parties)),
        "Refused": format_count(sum(party.refused for party in parties)),
        "Turned away": format_count(metrics.refused),
        "Attempt": format_count(metrics.attempt) if metrics.attempt else _NOTHING,
    }
