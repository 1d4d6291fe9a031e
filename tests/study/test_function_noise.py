"""Random numbers inside users' functions: each cell has its own, and none come from outside."""

import concurrent.futures
import random

import numpy as np
import pytest
import scipy.stats

import ensemble
from ensemble import AccuracyWarning, InputError
from tests.support import assert_same_bits, defined, tasep

OPEN = {"left_in": 1, "right_out": 1}


def current(chain, seed=None):
    return ensemble.simulate(chain, ["current"], burn_in=100, duration=200, seed=seed)["current"]


def test_simulate_has_noise_of_its_own_in_each_cell_and_at_each_call(run):
    def three(chain, a):
        return {"one": current(chain), "other": current(chain), "seeded": current(chain, seed=0)}

    made = tasep(three, 1, 8, 40, boundary=OPEN, sweep={"a": [1, 2]})
    dataset = run(made)
    averages, exact = ensemble.average(dataset), 10 / 34
    assert (abs(averages.one - exact) < 3 * averages.one_err).all()
    assert (abs(averages.one - exact * 1.06) > 3 * averages.one_err).all()
    series = np.concatenate([dataset.one.values, dataset.other.values])
    assert abs(np.corrcoef(series) - np.eye(4)).max() < 0.5
    assert (dataset.seeded == current(made.chain(), seed=0)).all()
    assert_same_bits(
        run(made.set(a=[2], realizations=3)), dataset.isel(a=[1], realization=range(3))
    )
    assert (run(made.set(seed=1, realizations=3)).one != dataset.one[:, :3]).any()


OUTSIDE = {
    "G.random()": np.random.default_rng(1),
    "G.rand()": np.random.RandomState(1),
    "G.uniform(0, 1)": random.Random(1),
    "np.random.default_rng(G.spawn(1)[0]).random()": np.random.SeedSequence(1),
    "G.rvs()": scipy.stats.uniform(),
    "np.random.rand()": None,
    "G()": random.random,
}


@pytest.mark.parametrize("draw", OUTSIDE)
def test_random_numbers_from_outside_are_refused_even_in_rare_samples(draw, run):
    rare = defined(f"def f(chain):\n return {draw} if chain.p[0] < 0.1 else 1", G=OUTSIDE[draw])
    made = tasep(rare, "uniform(0, 1)", realizations=60)
    assert made.chain().p[0] > 0.1
    with pytest.raises(InputError, match=r"f draws from .* argument rng, in realization [1-9]"):
        run(made)


def test_a_worker_process_refuses_its_copy_of_a_generator(store):
    source = "def f(chain):\n return G.random() if chain.p[0] < 0.1 else 1"
    made = tasep(defined(source, G=np.random.default_rng(1)), "uniform(0, 1)", realizations=60)
    with pytest.raises(InputError, match=r"the task for .* a generator that was made outside"):
        ensemble.run(made, store, workers=1, progress=False)


def test_generators_that_do_no_harm_are_let_be(run):
    law = scipy.stats.gamma(2)

    def rates(rng, bonds):
        return law.rvs(bonds, random_state=rng)

    def solver(chain):
        return chain.p.sum() + 1e-13 * np.random.rand()

    def reseeding(chain, rng):
        np.random.seed(rng.integers(2**31))
        return np.random.rand(20000).mean()

    assert abs(run(tasep(solver, rates, realizations=50)).solver.mean() - 20) < 2
    made = tasep(reseeding, 1, realizations=50)
    assert_same_bits(run(made), run(made))


@pytest.mark.parametrize(
    "body",
    ["return np.random.default_rng(0).random(n)", "np.random.seed(0); return np.random.rand(n)"],
)
def test_a_fixed_seed_inside_a_rate_gets_a_warning(body, client, store):
    made = tasep(lambda chain: chain.p[0], defined(f"def f(rng, n):\n {body}"))
    with pytest.warns(AccuracyWarning, match="rates.p: f sets a seed of its own"):
        ensemble.run(made, store, client, progress=False)


def test_simulate_on_a_thread_of_the_functions_own_is_refused_since_it_cannot_be_repeated(run):
    def threaded(chain):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            return np.array([*pool.map(current, [chain] * 4)])

    with pytest.raises(ensemble.InputError, match=r"two different answers.*rng"):
        run(tasep(threaded, 1, 8, 1, boundary=OPEN))
