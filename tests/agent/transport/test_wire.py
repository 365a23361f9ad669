"""What spawned agents compute and send, and what others can see of it."""

import asyncio
import contextlib

import msgpack
import numpy as np
import pytest

from hushsum import PartyError
from hushsum_core.models.sensor import draw_sensor
from hushsum_core.network.schedule import EXCHANGES, TOTALS
from hushsum_core.protocol.envelope import EXCHANGE
from support.spies import (
    DATA_SEED,
    KeySwappingCoordinator,
    MeddledAgent,
    SpiedCoordinator,
    run_processes,
    sensors,
)
from support.studies import free_address


def gradients(x):
    problems = [draw_sensor(DATA_SEED, place, 3, 2) for place in range(len(x))]
    return np.array(
        [
            2 * f.matrix.T @ (f.matrix @ row - f.observations) + 0.02 * row
            for f, row in zip(problems, x, strict=True)
        ]
    )


def active_edges(study, traffic, k):
    schedule = study.run.schedule(study.graph, study.run.seed)
    return {
        edge
        for edge, on in zip(study.graph.edges, schedule.window(traffic, 0)[k], strict=True)
        if on
    }


def matrix_form(study, step, rounds):
    """Equations (3a)-(3d) and Table I, sharing only the random numbers with the product."""
    m, c0 = 6, 0.9 / 6
    draws = [np.random.default_rng([study.run.seed, i, 0x5EED]) for i in range(m)]
    x = y = np.array([rng.uniform(-1, 1, 2) for rng in draws])
    w, s = np.array([rng.uniform(-10, 10) for rng in draws]), gradients(x)
    for k in range(rounds):
        a, active = np.zeros((m, m)), active_edges(study, EXCHANGES, k)
        for i, j in study.graph.edges:
            degree = max(1, sum(sender == i for sender, _ in active))
            bounds = (c0, (1 - c0) / degree) if k else (-10, 10)
            a[j, i] = draws[i].uniform(*bounds) * ((i, j) in active)
        a += np.diag(1 - a.sum(axis=0))
        y, w = a @ (y - step * s), a @ w if k else np.ones(m)
        x, before = y / w[:, None], x
        s = a @ s + gradients(x) - gradients(before)
        yield x


async def test_a_seeded_run_follows_the_matrix_form_round_by_round():
    study, logs = await run_processes(sensors(), method="paper", step=1.1e-3, seed=11)
    iterates = np.stack([log.iterates for log in logs], axis=1)
    assert len(iterates) > 200
    expected = list(matrix_form(study, 1.1e-3, len(iterates)))
    np.testing.assert_allclose(iterates, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("periodic", [False, True])
async def test_messages_use_only_the_scheduled_edges(periodic, tmp_path):
    edges = tmp_path / "edges.txt"
    edges.write_text("\n---\n".join(f"{i} {i + 1}\n{i + 3} {(i + 4) % 6}" for i in range(3)))
    run = {"graph": str(edges)} if periodic else {"edge_prob": 0.5}
    study, logs = await run_processes(sensors(), seed=3, rounds=120, **run)
    sent = [
        (*msgpack.unpackb(plaintext)[:2], (sender, receiver))
        for sender, log in enumerate(logs)
        for receiver, plaintext in log.plaintexts
    ]
    exchanges = [(k, edge) for kind, k, edge in sent if kind == EXCHANGE]
    scheduled = [(k, edge) for k in range(120) for edge in active_edges(study, EXCHANGES, k)]
    assert sorted(exchanges) == sorted(scheduled)
    assert len(scheduled) == 240 if periodic else len(scheduled) < 0.6 * 9 * 120
    totals = [edge in active_edges(study, TOTALS, k) for kind, k, edge in sent if kind != EXCHANGE]
    assert totals and all(totals)


def secret_numbers(logs):
    """Every number of every round message, and each iterate and gradient."""
    payloads = [msgpack.unpackb(plaintext) for log in logs for _, plaintext in log.plaintexts]
    numbers = [np.frombuffer(payload) for kind, _, payload in payloads if kind == EXCHANGE]
    iterates = np.stack([log.iterates for log in logs], axis=1)
    numbers += [iterates.ravel(), *(gradients(x).ravel() for x in iterates[:20])]
    values = np.concatenate(numbers)
    return {
        v.tobytes() for order in "<>" for v in values[values != 0].astype(f"{order}f8")[:, None]
    }


def found_in(data, needles):
    return needles & {data[start : start + 8] for start in range(len(data))}


async def wiretap(agent, captured):
    """Put a relay that copies all bytes in front of an agent's port."""

    async def pump(reader, writer):
        captured.append(copy := bytearray())
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                copy += data
                writer.write(data)

    async def relay(reader, writer):
        host, port = agent.back.split(":")
        far_reader, far_writer = await asyncio.open_connection(host, int(port))
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    agent.front, agent.back = f"127.0.0.1:{server.sockets[0].getsockname()[1]}", free_address()
    return server


async def test_no_plaintext_value_occurs_in_captured_link_traffic():
    agents, captured = sensors(), []
    servers = [await wiretap(agent, captured) for agent in agents.values()]
    _, logs = await run_processes(agents, method="paper", rounds=60)
    for server in servers:
        server.close()
    traffic, numbers = b"".join(captured), secret_numbers(logs)
    data_records = [record for log in logs for record in log.records if record[0] == 0]
    assert len(data_records) > 400 and all(record in traffic for record in data_records)
    assert found_in(b"".join(plaintext for _, plaintext in logs[0].plaintexts), numbers)
    assert not found_in(traffic, numbers)
    assert not any(secret in traffic for log in logs for secret in log.secrets)


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@pytest.mark.parametrize("method", ["paper", "tracking"])
async def test_the_coordinator_receives_no_iterate_gradient_or_key(method):
    heard = []
    _, logs = await run_processes(sensors(), SpiedCoordinator(), heard.append, method=method)
    messages, everything = [msgpack.unpackb(data) for data in heard], b"".join(heard)
    kinds = {message["type"] for message in messages} - {"WantWindow"}
    assert kinds == {"Join", "Offer", "Grants", "Confirm", "Heartbeat", "Done"}
    assert not found_in(everything, secret_numbers(logs))
    assert not any(secret in everything for log in logs for secret in log.secrets)
    floats = {value for value in leaves(messages) if isinstance(value, float)}
    assert floats <= {
        float(f"{relative_error:.1e}") for _, relative_error in logs[0].result.fit.solution.history
    }


async def test_a_coordinator_that_swaps_a_handshake_key_is_caught():
    with pytest.raises(PartyError, match="passed on a key that s1 did not sign"):
        await run_processes(sensors(3), KeySwappingCoordinator())


async def test_changed_replayed_and_misdirected_records_are_refused_and_change_nothing():
    (_, calm), (_, meddled) = await asyncio.gather(
        *(run_processes(agents, seed=5) for agents in (sensors(), sensors(kind=MeddledAgent)))
    )
    for before, after in zip(calm, meddled, strict=True):
        assert np.array_equal(before.iterates, after.iterates)
    messages = sum(log.result.usage.messages for log in meddled)
    assert sum(log.result.usage.refused for log in meddled) > 2.4 * messages
