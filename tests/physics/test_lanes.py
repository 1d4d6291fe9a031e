"""The parts of the bit-sliced kernel, each against plain NumPy."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import Boundary, Chain
from ensemble.physics.compiling import simd
from ensemble.physics.monte_carlo.attempts import picks, sliced
from ensemble.physics.monte_carlo.attempts.tables import Attempts
from ensemble.physics.monte_carlo.measuring import counting
from ensemble.physics.monte_carlo.moves import Shape


def lanes_of(words):
    return ((words[..., None] >> np.arange(64, dtype=np.uint64)) & 1).astype(np.int64)


@numba.njit
def counted(words, count, alternate):
    totals = np.zeros(64, np.int64)
    counting.add_bits(words, count, alternate, totals)
    return totals


@given(st.integers(0, counting.BUFFER_WORDS), st.booleans(), st.sampled_from([0, 2**64 - 1]))
def test_bits_are_counted_lane_by_lane(count, alternate, background):
    words = np.random.default_rng(count).integers(
        2**64, size=counting.BUFFER_WORDS, dtype=np.uint64
    )
    words |= np.uint64(background)
    signs = np.resize([1, -1 if alternate else 1], count)
    assert np.array_equal(signs @ lanes_of(words[:count]), counted(words, count, alternate))


def test_the_generators_are_numpys_sfc64():
    @numba.njit
    def draw(words, out):
        state = picks.generator(words)
        for k in range(len(out)):
            state, bits = picks.next_bits(state)
            simd.store(out, 8 * k, bits)

    generators, out = [np.random.SFC64(seed) for seed in range(8)], np.empty((50, 8), np.uint64)
    draw(np.array([g.state["state"]["state"] for g in generators]).T.copy().ravel(), out)
    assert np.array_equal(out.T, [g.random_raw(50) for g in generators])


@settings(max_examples=25)
@given(
    st.sampled_from([2, 3, 4, 70]), st.booleans(), st.sets(st.integers(0, 3)), st.integers(0, 63)
)
def test_the_digits_add_up_to_the_chances(sites, is_open, varying, lane):
    rng = np.random.default_rng(lane)
    rates = [rng.random(sites - is_open if k in varying else ()) ** 8 for k in range(4)]
    ends = rng.random(4)
    chain = Chain(*rates, sites=sites, boundary=Boundary(*ends) if is_open else None)
    shape = Shape.of(chain)
    attempts = Attempts(chain, np.full(shape.moves, 1.25), [], 1)
    attempts.put(0, chain)
    chances, table = attempts.on_moves, sliced.tables(attempts, [lane], False).digits[:, :-1]

    expected = np.array([chain.p, chain.q, chain.deposition, chain.evaporation]).T
    if is_open:
        expected = np.vstack([[0, 0, *ends[:2]], expected, [0, 0, *ends[2:]]])
    digits = lanes_of(table.swapaxes(0, 1).reshape(-1, 18, 4))[:, :17, :, lane]
    digits[:, 1] ^= digits[:, 0]
    digits[:, 2:] ^= digits[:, 1:2]
    assert not digits[:, 16].any()

    def by_move(rows):
        return rows if len(rows) == shape.moves else np.repeat(rows, [1, shape.moves - 2, 1], 0)

    high = by_move(np.einsum("rks,k->rs", digits, 2.0 ** -np.arange(1, 18)))
    low = np.array([by_move(chances.low[state][0]) for state in (2, 1, 0, 3)]).T
    np.testing.assert_allclose(high + low * 2.0**-48, expected / 1.25, rtol=0, atol=2.0**-48)
