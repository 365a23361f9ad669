import json
from datetime import datetime

import pytest

from hushsum._cli.console import Console
from hushsum._cli.showing import watching
from hushsum._web.live.exports import MetricsLog
from hushsum_core.errors import InputError
from support.pages import metrics_of, party_of


def keep(folder, *series):
    with watching(Console(False, True), local=False, log_folder=folder) as on_metrics:
        for metrics in series:
            on_metrics(metrics)


def lines_in(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_bytes().splitlines()]


def test_the_format_of_version_1(tmp_path):
    keep(tmp_path, metrics_of(["a", "b"]))
    [line] = lines_in(tmp_path)
    assert datetime.fromisoformat(line.pop("time")).tzinfo is not None
    party = {"state": "exchanging", "note": "", "waiting_for": None, "rounds": 120}
    party |= {"messages": 300, "bytes_sent": 40_000, "resends": 2, "refused": 1}
    assert line == {
        "version": 1,
        "seconds": 4.0,
        "state": "running",
        "reason": "",
        "hold_up": "",
        "method": "tracking",
        "attempt": 1,
        "round": 120,
        "rounds_per_s": 30.0,
        "distance": 2e-5,
        "edges": 2,
        "active_edges": 1,
        "detours": [],
        "refused_callers": 7,
        "parties": [{"name": "a"} | party, {"name": "b"} | party],
    }


def test_a_line_each_second_at_each_change_and_at_the_end(tmp_path):
    away = (party_of("a"), party_of("b", state="missing"))
    changes = {1: {"state": "waiting"}, 2: {"state": "waiting", "parties": away}}
    changes[0] = changes[1]
    keep(
        tmp_path, *(metrics_of(["a", "b"], seconds=i / 5, **changes.get(i, {})) for i in range(13))
    )
    assert [line["seconds"] for line in lines_in(tmp_path)] == [0, 0.4, 0.6, 1, 2, 2.4]


def test_earlier_runs_are_kept_even_if_cut_off(tmp_path):
    keep(tmp_path, metrics_of(round=1))
    path = tmp_path / "metrics.jsonl"
    earlier = path.read_bytes() + b'{"version":1,"ti'
    path.write_bytes(earlier)
    keep(tmp_path, metrics_of(round=2))
    assert json.loads(path.read_bytes().removeprefix(earlier + b"\n"))["round"] == 2


def test_an_unusable_folder_or_file_is_an_error_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "metrics.jsonl").mkdir()
    for folder in (tmp_path / "file", tmp_path):
        with pytest.raises(InputError, match=r"Cannot write the metrics.*--out"):
            keep(folder)


def test_a_full_disk_costs_whole_lines_and_one_warning(tmp_path):
    resource = pytest.importorskip("resource")
    warnings = []
    log = MetricsLog(tmp_path, warnings.append)
    log.add(metrics_of(seconds=0))
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    room = (tmp_path / "metrics.jsonl").stat().st_size + 50
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        log.add(metrics_of(seconds=1))
        log.add(metrics_of(seconds=2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    log.add(metrics_of(seconds=3))
    assert [line["seconds"] for line in lines_in(tmp_path)] == [0, 3]
    assert len(warnings) == 1 and "The run goes on" in warnings[0]
