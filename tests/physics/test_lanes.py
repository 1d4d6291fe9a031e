"""The parts of the bit-sliced kernel, each against plain NumPy."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import Boundary, Chain
from ensemble.physics.compiling import simd
from ensemble.physics.model.moves import moves_of
from ensemble.physics.monte_carlo import generators as sources
from ensemble.physics.monte_carlo.measuring import counting
from ensemble.physics.monte_carlo.measuring.schedule import Counted
from ensemble.physics.monte_carlo.shared import sliced
from ensemble.physics.monte_carlo.shared.clocks import Clocks
from ensemble.physics.monte_carlo.shared.tables import Group


def lanes_of(words):
    return ((words[..., None] >> np.arange(64, dtype=np.uint64)) & 1).astype(np.int64)


@numba.njit
def counted(words, count, weights):
    totals = np.zeros(64, np.int64)
    counting.add_bits(words, count, weights, totals)
    return totals


@given(
    st.integers(0, counting.BUFFER_WORDS),
    st.tuples(*[st.integers(-1, 1)] * 4),
    st.sampled_from([1, 2, 15]),
    st.sampled_from([0, 2**64 - 1]),
)
def test_bits_are_counted_lane_by_lane(count, signs, factor, background):
    words = np.random.default_rng(count).integers(
        2**64, size=counting.BUFFER_WORDS, dtype=np.uint64
    )
    words |= np.uint64(background)
    plus, minus = (sum(2**k for k in range(4) if signs[k] == sign) for sign in (1, -1))
    expected = factor * np.resize(signs, count) @ lanes_of(words[:count])
    assert np.array_equal(expected, counted(words, count, (factor, plus, minus)))


def test_the_generators_are_numpys_sfc64():
    @numba.njit
    def draw(words, out):
        state = sources.generator(words)
        for k in range(len(out)):
            state, bits = sources.next_bits(state)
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
    chain = Chain(*rates, sites=sites, boundary=Boundary() if is_open else None)
    model = moves_of(chain)
    attempts = Group(Clocks([model], model.shape), np.full(chain.bonds, 1.25), [], 1)
    attempts.put(0, model)
    table = sliced.tables(attempts, [lane], False, Counted(range(0), ())).digits[:, :-1]
    digits = lanes_of(table.swapaxes(0, 1).reshape(-1, 18, 4))[:, :17, :, lane]
    digits[:, 1] ^= digits[:, 0]
    digits[:, 2:] ^= digits[:, 1:2]
    assert not digits[:, 16].any()
    high = np.einsum("rks,k->sr", digits, 2.0 ** -np.arange(1, 18))
    for column, rate in enumerate(chain.rates):
        chance = high[column] + attempts.on_row.low[column][0] * 2.0**-48
        np.testing.assert_allclose(chance - rate / 1.25, 0, atol=2.0**-48)
