"""A view holds what its viewer saw, and nothing else."""

import ast
import dataclasses
import pickle
from pathlib import Path

import numpy as np

import hushsum
from hushsum._research.audit.reconstruct.totals import evaluations
from hushsum._research.audit.reconstruct.wiretap import decrypt
from hushsum._research.audit.recording import record
from hushsum._research.audit.synthetic import Fusion, draw_sensors
from hushsum_core.methods.settings import Settings
from hushsum_core.protocol import control
from hushsum_keydist.handshake import AttemptKeys
from hushsum_keydist.records import DATA, Sealer

PACKAGE = Path(hushsum.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_reconstructions_import_neither_the_truth_nor_the_recorder():
    paths = (PACKAGE / "_research" / "audit" / "reconstruct").glob("*.py")
    ours = {name for path in paths for name in imports(path) if name.startswith("hushsum.")}
    assert {name.split(".")[3] for name in ours} == {"reconstruct", "view"}


def test_only_the_audit_imports_the_recorder():
    users = {
        path.relative_to(PACKAGE).parts[:2]
        for path in PACKAGE.rglob("*.py")
        if any(name.startswith("hushsum._research.audit.record") for name in imports(path))
    }
    assert users == {("_research", "audit")}


def test_each_viewer_of_a_tracking_run():
    parties = draw_sensors(7, [5] * 4, 2)
    recording = record(Fusion, parties, Settings(graph="complete", seed=7))
    edges = set(recording.public.graph.edges)

    member = recording.coalition(1, wiretap=True)
    assert set(member.readable) == {edge for edge in edges if 1 in edge}
    assert set(member.wire) == edges
    assert decrypt(member).readable == member.readable
    held = pickle.dumps(member)
    assert member.readable[0, 1][0] in held
    assert recording.coalition(2).readable[2, 3][0] not in held
    assert not any(party.outcomes.tobytes() in held for party in parties)

    first = evaluations(recording.coalition(0, 2), 2)[0]
    np.testing.assert_allclose(
        first.gradient, -2 * (parties[1].outcome_term + parties[3].outcome_term), rtol=1e-14
    )

    coordinator = recording.coordinator()
    told = [control.read_to_coordinator(message) for message in coordinator.control]
    assert {control.Join, control.Grants, control.Done} <= {type(message) for message in told}
    assert decrypt(coordinator).readable == {}

    # The search for keys is no formality: it finds a shared key that came in the clear.
    public, key = recording.public, bytes(range(32))
    keys = AttemptKeys(
        me=0,
        names=public.names,
        transcript=public.transcript,
        shared_key=key,
        pair_secrets={},
        pairwise=False,
    )
    careless = dataclasses.replace(
        coordinator,
        wire={(1, 2): [Sealer(*keys.link(1, 2), DATA, 1).seal(b"secret")]},
        control=(b"before" + key + b"after",),
    )
    assert decrypt(careless).readable == {(1, 2): [b"secret"]}
