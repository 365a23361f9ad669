"""What must hold in every round, on any graph and with any seed."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hushsum_core.methods.paper import begin
from hushsum_core.methods.randomness import Randomness, draw_opening_weights, draw_weights
from hushsum_core.models.sensor import draw_sensor
from hushsum_core.network.graphs import GRAPH_NAMES
from hushsum_core.protocol import envelope
from support.in_memory import driver_for

seeds = st.integers(0, 2**32)
runs = st.fixed_dictionaries(
    {"graph": st.sampled_from(GRAPH_NAMES), "edge_prob": st.floats(0.2, 1), "seed": seeds}
)


@given(st.integers(2, 200), st.floats(0, 1), seeds, st.booleans())
def test_weights_keep_the_bounds_of_table_one(parties, edge_prob, seed, seeded):
    active = np.random.default_rng(seed).random((50, parties - 1)) < edge_prob
    randomness, least = Randomness(seed if seeded else None, 0), 0.9 / parties
    for weights, edges in zip(draw_weights(randomness, active, parties), active, strict=True):
        assert not weights[~edges].any()
        assert (least <= weights[edges]).all()
        assert (weights[edges] * edges.sum() <= 1 - least + 1e-15).all()
        assert 1 - weights.sum() >= least - 1e-14
    opening = draw_opening_weights(randomness, active, 10)
    assert np.abs(opening).max() <= 10
    assert not opening[~active].any()


def test_unseeded_weights_fill_their_range_and_never_repeat():
    first, second = (Randomness(None, 0).uniform(-10, 10, (20_000,)) for _ in range(2))
    assert not np.isin(first, second).any()
    assert np.histogram(first, bins=10, range=(-10, 10))[0].min() > 1600


def play(size, dimension, run, rounds, tap=None):
    """Yields the parties' `PushSum`s and objectives after each round of Algorithm 1."""
    driver = driver_for(size, tap, method="paper", **run)
    objectives = [draw_sensor(run["seed"], place, 3, dimension) for place in range(size)]
    players = [begin(*pair, 1e-5) for pair in zip(driver.parties, objectives, strict=True)]
    for k in range(rounds):
        driver.run([player.run(k, 1) if k else player.open() for player in players])
        yield players, objectives


@given(st.integers(3, 9), st.integers(1, 4), runs)
def test_mass_is_conserved(size, dimension, run):
    for players, objectives in play(size, dimension, run, 10):
        gradients = np.array(
            [
                2 * f.matrix.T @ (f.matrix @ player.x - f.observations) + 0.02 * player.x
                for player, f in zip(players, objectives, strict=True)
            ]
        )
        trackers = np.array([player.s for player in players])
        scale = np.abs(trackers).max() + np.abs(gradients).max()
        np.testing.assert_allclose(trackers.sum(0), gradients.sum(0), atol=1e-9 * scale)
        np.testing.assert_allclose(sum(player.state[-1] for player in players), size, rtol=1e-13)


@given(st.integers(3, 9), runs)
def test_each_party_keeps_what_it_does_not_send(size, run):
    """Equation (3b), from the last round's w and the messages on the wire alone."""
    sent, before = np.zeros((size, size)), None

    def tap(edge, message):
        sent[edge[1], edge[0]] = np.frombuffer(envelope.split(message)[2])[-1]

    for players, _ in play(size, 1, run, 6, tap):
        after = np.array([player.state[-1] for player in players])
        if before is not None:
            weights = sent / before
            weights += np.diag(1 - weights.sum(axis=0))
            np.testing.assert_allclose(after, weights @ before, rtol=1e-9)
            assert weights[weights != 0].min() >= 0.9 / size - 1e-9
        before = after
        sent[:] = 0
