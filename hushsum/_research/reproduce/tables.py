"""The results as Markdown, for tables.md and the terminal."""

import math
from collections.abc import Callable, Iterable, Sequence

from hushsum._research.reproduce import published
from hushsum._research.reproduce.convergence import CRITERIA, Count
from hushsum._research.reproduce.results import Results, RunningTime


def format_tables(results: Results) -> str:
    form = results.form
    parts = [
        f"# The paper's evaluation, {form.name} form",
        f"Hushsum {results.hushsum}, seed {results.seed}, on {results.machine}.",
        *results.notes,
        "## Rounds to each relative residual",
        f"Median (least to most) over {form.problems} problems. Missed: problems that were not at "
        f"{_criterion(min(CRITERIA))} within {form.most_rounds:,} rounds, the diverged included.",
        _spread_table(results),
        "## Running time to each relative residual",
        "CPU seconds of all agents / median iterations. A star marks a time that is "
        "extrapolated: iterations counted without encryption, times the cost of an encrypted one.",
        _time_table(results.to_criterion, "Residual", lambda c: _to_criterion(c, form.most_rounds)),
        "## Running time for the same number of iterations",
        "CPU seconds of all agents. A star marks a time that is extrapolated.",
        _time_table(results.same_iterations, "Iterations", _same_iterations),
        "## Encrypted runs behind the times",
        "Deviation: the last iterate's relative distance from the same run without encryption.",
        _encrypted_table(results),
        "## Theorem 1",
        "B~ is the number of rounds over which the graph is taken to be strongly connected.",
        _theorem_table(results),
    ]
    return "\n\n".join(parts) + "\n"


def _spread_table(results: Results) -> str:
    def rounds(count: int | None) -> str:
        return "missed" if count is None else f"{count:,}"

    def cell(count: Count) -> str:
        if count.least is None:
            return "missed"
        return f"{rounds(count.median)} ({rounds(count.least)} to {rounds(count.most)})"

    rows = (
        [s.size, s.method, *map(cell, s.counts), str(s.counts[-1].missed), str(s.diverged)]
        for s in results.spreads
    )
    return _table(["(s, d)", "Method", *map(_criterion, CRITERIA), "Missed", "Diverged"], rows)


def _time_table(
    cells: Sequence[RunningTime], what: str, pair: Callable[[RunningTime], tuple[str, str]]
) -> str:
    methods = list(dict.fromkeys(cell.method for cell in cells))
    rows: dict[tuple[str, str], dict[str, tuple[str, str]]] = {}
    for cell in cells:
        label = str(cell.iterations) if cell.criterion is None else _criterion(cell.criterion)
        rows.setdefault((cell.size, label), {})[cell.method] = pair(cell)
    header = ["(s, d)", what, *(title for method in methods for title in (method, "paper"))]
    return _table(
        header,
        (
            [*labels, *(text for method in methods for text in row.get(method, ("", "")))]
            for labels, row in rows.items()
        ),
    )


def _to_criterion(cell: RunningTime, most_rounds: int) -> tuple[str, str]:
    ours = f"over {most_rounds:,} iterations"
    if cell.iterations is not None:
        ours = f"{_seconds(cell)} / {cell.iterations:,}"
    if cell.paper_seconds is not None:
        return ours, f"{cell.paper_seconds:,.2f} / {cell.paper_iterations:,}"
    ran_out = published.was_timed(cell.method, cell.size)
    return ours, f"over {published.MOST_ITERATIONS:,} iterations" if ran_out else ""


def _same_iterations(cell: RunningTime) -> tuple[str, str]:
    return _seconds(cell), "" if cell.paper_seconds is None else f"{cell.paper_seconds:,.2f}"


def _seconds(cell: RunningTime) -> str:
    if cell.seconds is None:
        return "not measured"
    return _three_digits(cell.seconds) + ("*" if cell.basis == "extrapolated" else "")


def _encrypted_table(results: Results) -> str:
    rows = (
        [
            run.size,
            run.method,
            f"{run.iterations:,}",
            _three_digits(run.seconds / run.iterations),
            "diverged" if run.deviation is None else f"{run.deviation:.1g}",
        ]
        for run in results.encrypted
    )
    return _table(["(s, d)", "Method", "Iterations", "CPU seconds each", "Deviation"], rows)


def _theorem_table(results: Results) -> str:
    theorem = results.theorem
    rate = results.theorem.observed_rate
    rows = [
        [
            f"Theorem 1, B~ = {bound.window}",
            f"below {_power(bound.log10_step)}",
            f"1 - {_power(bound.log10_one_minus_rate)}",
            _power(bound.log10_b0),
        ]
        for bound in theorem.bounds
    ]
    rows.append(
        ["Observed", f"{theorem.step:g}", "diverged" if rate is None else f"{rate:.3f}", ""]
    )
    return _table(["Source", "Step", "Rate per round", "B0"], rows)


def _criterion(criterion: float) -> str:
    return f"{criterion:.0e}".replace("e-0", "e-")


def _three_digits(seconds: float) -> str:
    rounded = float(f"{seconds:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def _power(log10: float) -> str:
    exponent = math.floor(log10)
    return f"{10 ** (log10 - exponent):.1f}e{exponent}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    cells = [[cell.replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)
