"""The figures of convergence and running time, and of the graphs that they ran on."""

import io
from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hushsum._research.audit.figures import draw_graph
from hushsum._research.reproduce.convergence import CRITERIA, FLOOR
from hushsum._research.reproduce.methods import ALGORITHM_1
from hushsum._research.reproduce.problem import AGENTS, GRAPH, SIZES, SMALL, Method
from hushsum._research.reproduce.results import Results, RunningTime
from hushsum_core.methods.settings import DEFAULT_EDGE_PROB

_DIRECTED_ROUNDS = 500
# The paper's figure has the first three criteria.
_BAR_CRITERIA = CRITERIA[:3]
_LINE_STYLES = ("-", "--", "-.", ":")


def draw_figures(results: Results, methods: Sequence[Method]) -> dict[str, bytes]:
    """PNG files by name. A method keeps its colour in all of them."""
    directed = [method.name for method in methods if not method.paillier]
    paillier = [ALGORITHM_1.name, *(method.name for method in methods if method.paillier)]
    figures = {
        "graphs.png": _graphs(),
        "convergence_directed.png": _convergence(
            results, directed, _DIRECTED_ROUNDS, "Time-varying directed graphs"
        ),
        "convergence_paillier.png": _convergence(
            results, paillier, results.form.curve_rounds, "Against the Paillier methods"
        ),
        "running_time.png": _running_time(results),
    }
    return {name: _png(figure) for name, figure in figures.items()}


def _graphs() -> Figure:
    figure = Figure((7, 3.4), layout="constrained")
    labels = [str(i + 1) for i in range(AGENTS)]
    directed, undirected = figure.subplots(1, 2)
    draw_graph(directed, labels, (), GRAPH.edges)
    directed.set_title(f"Directed: an edge is active in {DEFAULT_EDGE_PROB:.0%} of rounds", size=10)
    draw_graph(undirected, labels, [*GRAPH.edges, *((b, a) for a, b in GRAPH.edges)], ())
    undirected.set_title("Undirected and fixed, for the Paillier methods", size=10)
    return figure


def _convergence(results: Results, names: Collection[str], rounds: int, title: str) -> Figure:
    figure = Figure((8, 4.2), layout="constrained")
    trials = results.form.trials
    axes = figure.subplots()
    for place, curve in enumerate(results.curves):
        if curve.method in names:
            label = curve.method
            if curve.diverged:
                label += f"\n({curve.diverged} of {trials} diverged)"
            style = _LINE_STYLES[place % len(_LINE_STYLES)] if curve.mean else "none"
            # An exact answer has no logarithm.
            mean = np.maximum(curve.mean[: rounds + 1], FLOOR)
            axes.plot(mean, color=f"C{place}", linestyle=style, label=label)
    axes.set(yscale="log", xlim=(0, rounds), ylim=(1e4 * FLOOR, 1e3), xlabel="Round")
    axes.set_ylabel(f"Relative residual, mean of {trials} trials")
    axes.set_title(f"{title}, (s, d) = {SMALL}{_form_mark(results)}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _running_time(results: Results) -> Figure:
    figure = Figure((9, 4.2), layout="constrained")
    cells = [cell for cell in results.to_criterion if cell.criterion in _BAR_CRITERIA]
    names = [curve.method for curve in results.curves]
    colours = {cell.method: f"C{names.index(cell.method)}" for cell in cells}
    panels = figure.subplots(1, len(SIZES), sharey=True)
    for axes, size in zip(panels, SIZES, strict=True):
        _bars(axes, [cell for cell in cells if cell.size == str(size)], colours)
        axes.set_title(f"(s, d) = {size}{_form_mark(results)}")
    shortest = min((cell.seconds for cell in cells if cell.seconds), default=1.0)
    panels[0].set_ylim(bottom=shortest / 10)
    panels[0].set_ylabel("CPU seconds of all agents")
    handles = [
        *(Patch(color=colour, label=method) for method, colour in colours.items()),
        Patch(facecolor="white", edgecolor="grey", hatch="//", label="extrapolated"),
        *panels[0].plot([], [], "kD", markersize=5, label="the paper's time"),
    ]
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def _bars(axes: Axes, cells: Sequence[RunningTime], colours: dict[str, str]) -> None:
    width = 0.8 / len(colours)
    methods = list(colours)
    for cell in cells:
        x = _BAR_CRITERIA.index(cell.criterion) - 0.4 + width * (methods.index(cell.method) + 0.5)
        if cell.seconds is None:
            why = "not reached" if cell.iterations is None else "not measured"
            axes.text(x, 0.02, why, rotation=90, ha="center", transform=axes.get_xaxis_transform())
        else:
            hatch = "//" if cell.basis == "extrapolated" else None
            axes.bar(
                x, cell.seconds, width, color=colours[cell.method], hatch=hatch, edgecolor="white"
            )
        if cell.paper_seconds is not None:
            axes.plot(x, cell.paper_seconds, "kD", markersize=5)
    axes.set_xticks(range(len(_BAR_CRITERIA)), [f"{criterion:g}" for criterion in _BAR_CRITERIA])
    axes.set(yscale="log", xlim=(-0.5, len(_BAR_CRITERIA) - 0.5), xlabel="Stopping criterion")


def _form_mark(results: Results) -> str:
    return ", quick form" if results.form.name == "quick" else ""


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    return content.getvalue()
