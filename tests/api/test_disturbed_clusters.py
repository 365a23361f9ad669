"""Faults and graphs as a user's own integration test gives them."""

import os
import signal

import numpy as np
import pytest

import hushsum
from faults.gated import MIDWAY, STEP, Gated, optimum
from hushsum._api.graphs import graph_setting
from hushsum_core.study import load_graph
from support.commands import PATIENCE, wait_until
from support.studies import NAMES

TWO_WAY = ((0, 1), (1, 0), (1, 2), (2, 1))


def cluster(folder, pause_at=None, **options):
    parties = {name: Gated(name, folder, pause_at if name == "south" else None) for name in NAMES}
    return hushsum.local_cluster(parties, start=[0, 0], **({"graph": "complete"} | options))


@pytest.mark.parametrize("method", ["sealed", "tracking", "paper"])
def test_a_cut_link_changes_no_bit(tmp_path, method):
    run = {"method": method, "seed": 3} | ({} if method == "sealed" else {"step": STEP})
    with cluster(tmp_path, **run) as calm, cluster(tmp_path, cut=[NAMES[:2]], **run) as faulty:
        expected, result = calm.result(PATIENCE), faulty.result(PATIENCE)
    assert result.x.tolist() == expected.x.tolist()
    assert result.detours["north", "south"] == ("east",)
    result.save(tmp_path / "out")
    assert hushsum.load_result(tmp_path / "out").detours == result.detours


def test_a_party_is_restarted_and_a_split_is_mended(tmp_path, caplog):
    caplog.set_level("INFO", "hushsum")
    with cluster(tmp_path, MIDWAY, step=STEP) as running:
        wait_until((tmp_path / "paused").exists, "south pauses")
        before = running.pids["east"]
        for other in ("north", "south"):
            running.cut("east", other)
        running.restart("east")
        (tmp_path / "go").touch()
        with pytest.raises(TimeoutError):
            running.result(1)
        running.mend("north", "east")
        result = running.result(PATIENCE)
        assert running.pids["east"] != before
    np.testing.assert_allclose(result.x, optimum(NAMES), 1e-9)
    assert result.detours["east", "south"] == ("north",)
    assert "Resuming from the checkpoint" in caplog.text


@pytest.mark.parametrize("drop_absent", [False, True])
def test_a_killed_party_is_dropped_only_if_the_study_says_so(tmp_path, drop_absent):
    with cluster(tmp_path, 1, timeout=1, method="sealed", drop_absent=drop_absent) as running:
        if drop_absent:
            os.kill(running.pids["south"], signal.SIGKILL)
            result = running.result(PATIENCE)
            assert result.parties == ("north", "east")
            np.testing.assert_allclose(result.x, optimum(result.parties), 1e-9)
        else:
            running.kill("south")
            with pytest.raises(hushsum.PartyError, match="south stayed away"):
                running.result(PATIENCE)


@pytest.mark.parametrize(
    ("cut", "words"),
    [
        ([("north", "sooth")], "no party 'sooth'"),
        ([("north", "east")], "no edge between north and east"),
        (("north", "south"), "a list of pairs"),
    ],
)
def test_a_cut_must_name_two_neighbours(tmp_path, cut, words):
    with pytest.raises(hushsum.InputError, match=words), cluster(tmp_path, graph=TWO_WAY, cut=cut):
        pass


class LikeNetworkx:
    def __init__(self, pairs, directed):
        self.edges, self.is_directed = lambda: pairs, lambda: directed


@pytest.mark.parametrize(
    ("graph", "edge_sets"),
    [
        (TWO_WAY, [TWO_WAY]),
        (np.array(TWO_WAY), [TWO_WAY]),
        ([("north", "south"), [1, 2], ("east", 0)], [((0, 1), (1, 2), (2, 0))]),
        (LikeNetworkx([(0, 1), (1, 2)], directed=False), [TWO_WAY]),
        ([LikeNetworkx(TWO_WAY[:2], directed=True), TWO_WAY[2:]], [TWO_WAY[:2], TWO_WAY[2:]]),
        ("0 1 {}\n1 2 {'weight': 2, 'colour': '#fff'}\n", [TWO_WAY]),
        ("north south 1.5\nsouth east 2.0\n", [TWO_WAY]),
        ("0 1\n1 2\n", [TWO_WAY]),
        ("0 1 {}\n1 2 {}\n2 0 {}\n", [((0, 1), (1, 2), (2, 0))]),
    ],
)
def test_each_way_of_giving_a_graph(tmp_path, graph, edge_sets):
    if isinstance(graph, str):
        (tmp_path / "edges").write_text(graph)
        graph = tmp_path / "edges"
    assert list(load_graph(graph_setting(graph), NAMES, tmp_path)[0].edge_sets) == edge_sets


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (3, "a list of \\(sender, receiver\\) pairs"),
        ({0: [1]}, "a list of \\(sender, receiver\\) pairs"),
        (np.ones((3, 3)), "a list of \\(sender, receiver\\) pairs"),
        (LikeNetworkx([((0, 0), (0, 1))], directed=False), "for an edge"),
        ([(0, 3)], "neither a party nor a position"),
        ([], "not strongly connected"),
        (LikeNetworkx([(0, 1), (1, 2)], directed=True), "not strongly connected"),
    ],
)
def test_a_graph_that_cannot_be_used_is_refused(tmp_path, graph, words):
    with pytest.raises(hushsum.InputError, match=words):
        load_graph(graph_setting(graph), NAMES, tmp_path)
