"""The figures of the paper's privacy experiment."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from hushsum._research.audit.experiment import HONEST_SENDS, LASTING_EDGES, Experiment
from hushsum_core.errors import InputError
from hushsum_core.files import write_atomically
from hushsum_core.network.graphs import Edge

_BLUE = "#1f6fb2"
_INK = "#222222"
_NODE_RADIUS = 0.2
_SHOWN_MESSAGES = 10


def write_figures(folder: Path, experiment: Experiment) -> None:
    drawings = {
        "graph": _draw_setting,
        "ciphertext": _draw_bytes,
        "gradients": _draw_gradients,
        "distances": _draw_distances,
    }
    for name, draw in drawings.items():
        figure = Figure(figsize=(6.4, 3.8), layout="constrained")
        image = io.BytesIO()
        draw(figure.subplots(), experiment)
        figure.savefig(image, format="png", dpi=100)
        path = folder / f"privacy_{name}.png"
        try:
            write_atomically(path, image.getvalue())
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Give a writable folder with free space."
            ) from None


def draw_graph(
    axes: Axes, labels: Sequence[str], solid_edges: Iterable[Edge], dashed_edges: Iterable[Edge]
) -> None:
    """Nodes clockwise on a circle. An edge is (from, to), by place in `labels`."""
    angles = 2 * np.pi * np.arange(len(labels)) / len(labels)
    places = [(float(np.sin(angle)), float(np.cos(angle))) for angle in angles]
    nodes = [Circle(place, _NODE_RADIUS, facecolor="#e3eef8", edgecolor=_BLUE) for place in places]
    for node, place, label in zip(nodes, places, labels, strict=True):
        axes.add_patch(node)
        axes.text(*place, label, ha="center", va="center", color=_INK)
    styles = dict.fromkeys(solid_edges, "-") | dict.fromkeys(dashed_edges, "--")
    for (start, end), style in styles.items():
        arrow = FancyArrowPatch(
            places[start],
            places[end],
            patchA=nodes[start],
            patchB=nodes[end],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={0.12 if (end, start) in styles else 0}",
            mutation_scale=14,
            linestyle=style,
            color=_INK,
        )
        axes.add_patch(arrow)
    axes.margins(0.05)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _draw_setting(axes: Axes, experiment: Experiment) -> None:
    draw_graph(axes, ["1\ntarget", "2\ncurious", "3\nhonest"], LASTING_EDGES, HONEST_SENDS)
    axes.set_title("The dashed edge is active in round 0 only; every link is tapped", size=11)


def _draw_bytes(axes: Axes, experiment: Experiment) -> None:
    pairs = list(zip(experiment.plaintexts, experiment.ciphertexts, strict=True))
    table = axes.table(
        [
            [str(k), f"{np.frombuffer(plain, '<f8')[0]:.5g}", plain.hex(), cipher.hex()]
            for k, (plain, cipher) in enumerate(pairs[:_SHOWN_MESSAGES])
        ],
        colLabels=["Round", "Value", "Plaintext", "On the wire"],
        colWidths=[0.12, 0.2, 0.34, 0.34],
        cellLoc="center",
        loc="center",
    )
    table.scale(1, 1.6)
    for (row, _), cell in table.get_celld().items():
        cell.set(edgecolor="#cccccc", facecolor="white" if row else "#e3eef8")
        cell.set_text_props(family="monospace")
    axes.set_title("The eight bytes of $a_{21}(k)\\,y_1(k)$, before and after AES-GCM", size=11)
    axes.set_axis_off()


def _draw_gradients(axes: Axes, experiment: Experiment) -> None:
    solutions = experiment.solutions
    rounds = np.arange(len(experiment.gradients)) + 1
    label = f"{len(solutions):,} solutions: mean and standard deviation"
    mean = solutions.mean(axis=0)
    spread = solutions.std(axis=0)
    axes.errorbar(rounds, mean, spread, fmt="x", color=_INK, ecolor="#aaaaaa", label=label)
    axes.plot(rounds, experiment.gradients, "o", color=_BLUE, markersize=4, label="True gradient")
    axes.set(xlabel="Round $k$", ylabel="Gradient of agent 1")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title("Theorem 2(b)'s equations fix the gradients up to a constant", size=11)
    axes.margins(y=0.25)
    axes.legend(loc="upper right", frameon=False)


def _draw_distances(axes: Axes, experiment: Experiment) -> None:
    axes.semilogy(experiment.distances, ".", color=_BLUE, markersize=3)
    axes.set(xlabel="Solution", ylabel="Sum over rounds of the relative error")
    axes.set_title("Distance of each solution from the true gradients", size=11)
