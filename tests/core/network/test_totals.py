"""Totals, with real masks, equal the exact sum."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushsum import InputError
from hushsum_core.network import ring
from hushsum_core.network.graphs import GRAPH_NAMES
from hushsum_core.network.totals import Symmetric, decide_array, narrow_total, total
from hushsum_core.protocol import envelope
from support.in_memory import driver_for
from support.keyed import agree, roster

magnitudes = st.floats(1e-30, 1e30)
numbers = magnitudes | magnitudes.map(lambda x: -x) | st.sampled_from([0.0, 1.0, -1.0, 2.0**-53])


def masked_total(shares, tap=None, strict=True, **run):
    """What each party is left with."""
    driver = driver_for(len(shares), tap, **run)
    study, identities, _ = roster(len(shares))
    for party, keys in zip(driver.parties, agree(study, identities), strict=True):
        party.net.add_masks = keys.add_masks
    pairs = zip(driver.parties, np.array(shares, dtype=float), strict=True)
    sums = driver.run([total(party.net, {"x": share}, strict=strict) for party, share in pairs])
    return [each["x"] for each in sums]


def assert_exact(found, shares):
    """Each share has noise within half of its last place, and the sum is rounded once."""
    exact = np.array([math.fsum(column) for column in zip(*shares, strict=True)])
    allowed = np.spacing(np.abs(shares)).sum(axis=0) / 2 + np.spacing(np.abs(exact))
    assert (np.abs(found - exact) <= allowed).all()


@given(
    st.lists(st.lists(numbers, min_size=4, max_size=4), min_size=2, max_size=7),
    st.sampled_from(GRAPH_NAMES),
    st.floats(0.05, 1),
)
def test_a_total_is_exact_to_the_last_bits_of_its_shares(shares, graph, edge_prob):
    leader, *others = masked_total(shares, graph=graph, edge_prob=edge_prob)
    assert_exact(leader, shares)
    assert not any(other.size for other in others)


def test_named_parts_come_back_in_their_shapes():
    driver, matrix = driver_for(3), np.array([[1.0, 2.0], [2.0, 5.0]])
    shares = {"count": 2, "vector": np.array([1.0, -4.0, 0.5]), "gram": Symmetric(matrix)}
    leader, other, _ = driver.run([total(party.net, shares) for party in driver.parties])
    found = {name: value.tolist() for name, value in leader.items()}
    assert found == {"count": 6, "vector": [3, -12, 1.5], "gram": [[3, 6], [6, 15]]}
    assert not any(value.size for value in other.values())


def test_cancellation_and_ties():
    columns = [(1e30, 1e-30, -1e30), (1.0, 2.0**-53, 0.0), (1.0, 2.0**-53, 1e-30), (-1.0, 1.0, 0.0)]
    exact = sum(map(ring.encode, np.transpose(columns)))
    assert ring.decode(exact).tolist() == [1e-30, 1.0, 1 + 2.0**-52, 0.0]


def test_counts_are_exact_and_other_shares_hide_their_last_place():
    assert masked_total([[2.0**32, 0.5], [3.0, 7.25], [-(2.0**32), 0]])[0].tolist() == [3, 7.75]
    values = np.random.default_rng(0).normal(size=500)
    limbs = ring.carry(ring.encode(values) + ring.dither(values, np.random.default_rng(1)))
    assert abs((limbs[0] & 1).mean() - 0.5) < 0.1 and (ring.decode(limbs) == values).mean() > 0.99


@pytest.mark.parametrize("power", [32, 40, 43, 44, 52, 53, 100, 169])
def test_every_large_share_gets_noise_within_half_of_its_last_place(power):
    random = np.random.default_rng(power)
    values = random.uniform(1, 2, 500) * random.choice([-1, 1], 500) * 2.0**power
    noise = ring.decode(ring.dither(values, random))
    in_last_places = noise / np.spacing(np.abs(values))
    assert (in_last_places != 0).all()
    assert -0.5 <= in_last_places.min() < -0.45
    assert 0.45 < in_last_places.max() <= 0.5


@pytest.mark.parametrize("largest", [2.0**52 - 1, 2.0**52])
def test_a_narrow_total_is_masked_and_exact_or_else_spoilt(largest):
    shares, seen = np.random.default_rng(0).integers(-(2**40), 2**40, (3, 7000)).astype(float), []
    shares[1, 5], driver = -largest, driver_for(3, lambda _, message: seen.append(message))
    for party, keys in zip(driver.parties, agree(*roster(3)[:2]), strict=True):
        party.net.add_masks = keys.add_masks
    found, *_ = driver.run([narrow_total(p.net, "x", shares[p.net.me]) for p in driver.parties])
    np.testing.assert_array_equal(found, shares.sum(axis=0) if largest < 2**52 else np.nan)
    sent = np.frombuffer(b"".join(envelope.split(message)[2] for message in seen), np.uint8)
    assert len(sent) == 2 * 8 * 7001 and np.bincount(sent).max() < 1.3 * len(sent) / 256


@pytest.mark.parametrize("length", [1023, 1024, 30_000])
def test_long_vectors_go_in_pieces(length):
    rng = np.random.default_rng(length)
    shares = rng.normal(size=(3, length)) * 10.0 ** rng.integers(-25, 25, (3, length))
    assert_exact(masked_total(shares)[0], shares)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -1e60])
def test_what_does_not_fit_is_an_error_or_spoils_the_whole_total(bad):
    shares = [[1.0, 2.0], [bad, 3.0], [4.0, 5.0]]
    with pytest.raises(InputError, match="NaN or beyond"):
        masked_total(shares)
    assert np.isnan(masked_total(shares, strict=False)[0]).all()


def test_the_most_parties_with_the_largest_values_do_not_wrap():
    largest = np.nextafter(ring.WIDE.largest, 0) * np.array([1.0, -1.0])
    assert ring.decode(ring.encode(largest) * 1000).tolist() == (largest * 1000).tolist()


def test_partial_sums_look_uniform_and_use_only_the_graphs_edges():
    seen = []
    masked_total(np.zeros((5, 500)), lambda *heard: seen.append(heard), graph="ring")
    assert sorted(edge for edge, _ in seen) == [(1, 2), (2, 3), (3, 4), (4, 0)]
    for _, message in seen:
        bits = np.unpackbits(np.frombuffer(envelope.split(message)[2], np.uint8))
        assert abs(bits.mean() - 0.5) < 0.01


def test_a_long_decision_reaches_everyone_bit_for_bit():
    driver, values = driver_for(5, graph="ring"), np.random.default_rng(0).normal(size=200_000)
    programs = [decide_array(party.net, values.shape, lambda: values) for party in driver.parties]
    assert all(np.array_equal(found, values) for found in driver.run(programs))


def test_few_elements_get_the_bits_that_many_would(monkeypatch):
    random = np.random.default_rng(0)
    edges = [0.0, -0.0, 1.0, -0.25, 2.0**32, 2.0**33, 5e-324, -(2.0**-150), 1.1 * 2.0**12, 1e51]
    cases = [np.array(edges), np.zeros(1)]
    cases += [random.normal(size=20) * 10.0 ** random.uniform(-70, 50, 20) for _ in range(100)]

    def outcomes():
        dither = np.random.default_rng(1)
        shares = [ring.share(values, ring.WIDE, dither) for values in cases]
        return [(ring.decode(-3 * limbs).tolist(), ring.to_bytes(limbs - 7)) for limbs in shares]

    few = outcomes()
    monkeypatch.setattr(ring, "_FEW", 0)
    assert few == outcomes()
