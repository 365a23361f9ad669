"""What an agent tells the coordinator, and its peers."""

from unittest.mock import Mock

import numpy as np

from hushsum_agent.run.attempt import Attempt, AttemptConfig
from support.keyed import agree, roster


def attempts():
    """One for each party, with no program and links that lead nowhere."""
    study, identities, _ = roster()
    return [
        Attempt(
            AttemptConfig(study.run, (0, 1, 2), study.graph, keys, None, None),
            *(Mock() for _ in range(4)),
        )
        for keys in agree(study, identities)
    ]


def test_only_the_leader_reports_the_relative_error_and_to_two_digits():
    reported = []
    for attempt in attempts():
        attempt.party.record(0.0123456789)
        reported.append(attempt.heartbeat(computing=False).relative_error)
    assert reported == [0.012, None, None]


def test_an_attempts_totals_use_the_masks_of_its_handshake():
    shares = np.zeros((3, 12, 4), np.int64)
    for attempt, share in zip(attempts(), shares, strict=True):
        attempt.net.add_masks(share)
    assert shares.all() and not shares.sum(axis=0).any()
