import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from hushsum import InputError
from hushsum_core.methods.settings import Settings
from hushsum_core.network.graphs import Graph, named_graph, parse_edge_list
from hushsum_core.network.schedule import EXCHANGES, TOTALS

NAMES = ["north", "south", "far east"]


def test_the_named_graphs():
    ring = {(i, (i + 1) % 6) for i in range(6)}
    assert set(named_graph("ring", 6).edges) == ring
    assert set(named_graph("chords", 6).edges) == ring | {(0, 3), (2, 5), (4, 1)}
    assert named_graph("exponential", 8).receivers[7] == [0, 1, 3]
    assert len(named_graph("complete", 6).edges) == 30
    assert named_graph("chords", 2).edges == ((0, 1), (1, 0))


@given(st.sets(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=4))
def test_strong_connectivity_agrees_with_scipy(edges):
    matrix = np.zeros((5, 5))
    matrix[tuple(np.transpose(list(edges)))] = 1
    graph = Graph(5, (tuple(edge for edge in edges if edge[0] != edge[1]),))
    if connected_components(matrix, connection="strong")[0] == 1:
        graph.require_strongly_connected("abcde")
    else:
        with pytest.raises(InputError, match="cannot reach"):
            graph.require_strongly_connected("abcde")


def test_edge_lists_take_names_positions_and_periods():
    text = "# a ring\nnorth -> south\n---\n1 2  # by position\n\n---\nfar east, north\n"
    assert parse_edge_list(text, NAMES, "file").edge_sets == (((0, 1),), ((1, 2),), ((2, 0),))


@pytest.mark.parametrize(
    ("line", "message"),
    [("north -> sooth", "Did you mean 'south'"), ("0 0", "itself"), ("0 1 2", "one edge a line")],
)
def test_a_bad_edge_is_named_with_its_line(line, message):
    with pytest.raises(InputError, match=f"file, line 2: .*{message}"):
        parse_edge_list(f"0 1\n{line}", NAMES, "file")


def test_a_decomposed_file_name_matches_its_spelling_in_an_edge_list():
    assert parse_edge_list("caf\u00e9 -> b", ["cafe\u0301", "b"], "file").edges == ((0, 1),)


def test_too_many_edges_are_refused():
    with pytest.raises(InputError, match="edges is over the limit"):
        named_graph("complete", 200)


def test_edges_are_active_with_the_given_probability():
    schedule = Settings(edge_prob=0.3).schedule(named_graph("complete", 6), seed=4)
    windows = [
        schedule.window(traffic, index) for traffic in (EXCHANGES, TOTALS) for index in (0, 1)
    ]
    assert np.abs(np.vstack(windows).mean(axis=0) - 0.3).max() < 0.03
    assert len({window.tobytes() for window in windows}) == 4


def test_a_periodic_list_runs_as_written_across_windows():
    graph = parse_edge_list("0 1\n---\n1 2\n---\n2 0", NAMES, "file")
    schedule = Settings().schedule(graph, seed=0)
    active = np.vstack([schedule.window(EXCHANGES, index) for index in (0, 1)])
    assert np.array_equal(active, np.eye(3, dtype=bool)[np.arange(len(active)) % 3])


def test_the_paper_method_opens_with_every_edge():
    schedule = Settings(method="paper", edge_prob=0.1).schedule(named_graph("chords", 6), seed=0)
    assert schedule.window(EXCHANGES, 0)[:3].all(axis=1).tolist() == [True, True, False]
