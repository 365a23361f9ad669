"""The paper's privacy experiment: three agents, s = d = 1, and an honest neighbour in round 0."""

from dataclasses import dataclass

import numpy as np

from hushsum._research.audit.reconstruct.rounds import Rounds, follow, shortest_solution
from hushsum._research.audit.reconstruct.wiretap import data_records
from hushsum._research.audit.recording import Recording, record
from hushsum._research.audit.synthetic import BareAlgorithm, draw_sensors
from hushsum_core.arrays import Array
from hushsum_core.methods.settings import Settings
from hushsum_core.network.graphs import EdgeSet
from hushsum_core.protocol.envelope import HEAD_BYTES
from hushsum_keydist.records import HEADER_BYTES

# The paper's agents 1, 2 and 3.
TARGET, CURIOUS, HONEST = range(3)
LASTING_EDGES = ((TARGET, CURIOUS), (CURIOUS, TARGET), (CURIOUS, HONEST), (HONEST, CURIOUS))
HONEST_SENDS = ((HONEST, TARGET),)
HONEST_RECEIVES = ((TARGET, HONEST),)
_STEP = 5e-3
_ROUNDS = 30
_SOLUTIONS = 1000


def record_three(
    seed: int, *opening: EdgeSet, rows: int = 1, dimension: int = 1, step: float = _STEP
) -> Recording:
    """Agent 2 is the others' only neighbour, but for the `opening` edges of the first rounds."""
    extra = (*opening, *[()] * (_ROUNDS - len(opening)))
    settings = Settings(method="paper", graph="complete", step=step, rounds=_ROUNDS, seed=seed)
    script = tuple(LASTING_EDGES + edges for edges in extra)
    return record(BareAlgorithm, draw_sensors(seed, [rows] * 3, dimension), settings, script=script)


@dataclass(frozen=True)
class Experiment:
    """Agent 1's gradients from round 1 on, and the bytes of a_21(k) y_1(k) from round 0 on."""

    gradients: Array
    solutions: Array
    plaintexts: list[bytes]
    ciphertexts: list[bytes]

    @property
    def distances(self) -> Array:
        """The paper's measure for each solution: the sum over k of |guess - g(k)| / |g(k)|."""
        sums: Array = np.abs(self.solutions / self.gradients - 1).sum(axis=1)
        return sums

    def headline(self) -> dict[str, float]:
        plain, cipher = (
            np.unpackbits(np.frombuffer(b"".join(texts), np.uint8))
            for texts in (self.plaintexts, self.ciphertexts)
        )
        changes = np.diff(self.gradients)
        misfit = np.linalg.norm(np.diff(self.solutions) - changes, axis=1).max()
        return {
            "solutions": len(self.solutions),
            "least_distance": float(self.distances.min()),
            "median_distance": float(np.median(self.distances)),
            "greatest_distance": float(self.distances.max()),
            "gradient_difference_error": float(misfit / np.linalg.norm(changes)),
            "ciphertext_bits_unchanged": float(np.mean(plain == cipher)),
        }


def analyse(recording: Recording, seed: int) -> Experiment:
    """The equations leave one constant free. It is drawn at the scale of the shortest solution."""
    view = recording.coalition(CURIOUS, wiretap=True)
    link = (TARGET, CURIOUS)
    followed = follow(Rounds(view), TARGET)
    assert followed is not None
    shortest = shortest_solution(followed)[:, 0]
    constants = np.random.default_rng([seed, 0x501]).normal(0, np.abs(shortest).max(), _SOLUTIONS)
    return Experiment(
        gradients=np.array(recording.truths[TARGET].gradients)[1 : len(shortest) + 1, 0],
        solutions=shortest + constants[:, None],
        plaintexts=[message[HEAD_BYTES:][:8] for message in view.readable[link]],
        ciphertexts=[r[HEADER_BYTES + HEAD_BYTES :][:8] for r in data_records(view.wire[link])],
    )
