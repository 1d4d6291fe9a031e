"""Ordinary Python and NumPy values are read as they were meant, or refused."""

import copy
import warnings

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import AccuracyWarning, Boundary, Chain, InputError
from tests.support import assert_same_bits, tasep

MASKED = np.ma.masked_greater([0.5, 0.9, 0.5, 0.5], 0.8)
RING = Chain(0.5, 0.5, 0.5, 0.5, sites=4)
OPEN = {"left_in": 1, "right_out": 1}


@pytest.mark.parametrize(
    "use",
    [
        lambda run: Chain(MASKED, 0, 0, 0),
        lambda run: Chain(1, 0, 0, 0, adsorption=[*MASKED]),
        lambda run: Boundary(left_in=np.ma.masked),
        lambda run: tasep("exact", MASKED, 4),
        lambda run: tasep("exact", [MASKED, MASKED], 4, 2),
        lambda run: tasep("exact", np.ma.array([MASKED, MASKED]), 4, 2),
        lambda run: tasep("exact", "a", sweep={"a": MASKED}),
        lambda run: tasep("exact", 1, 4, options={"initial": MASKED}),
        lambda run: run(tasep("exact", lambda rng, bonds: MASKED, 4)),
        lambda run: run(tasep(lambda chain: {"x": MASKED}, 1)),
        lambda run: run(tasep(lambda chain: np.ma.masked_less(chain.p[0], 0.1), "uniform(0, 1)")),
        lambda run: ensemble.solve(RING, times=MASKED),
        lambda run: ensemble.simulate(RING, initial=[*MASKED]),
        lambda run: ensemble.inverse_lengths(RING, MASKED),
        lambda run: ensemble.flow(RING, MASKED),
        lambda run: ensemble.pure_dispersion(RING, MASKED),
    ],
)
def test_masked_values_are_refused(use, run):
    with pytest.raises(InputError, match="masked values"):
        use(run)


def test_a_mask_that_hides_nothing_is_no_obstacle_and_complex_rates_are_refused():
    assert Chain(np.ma.masked_greater([1.0, 2.0], 5), 0, 0, 0).p.tolist() == [1, 2]
    with pytest.raises(InputError, match="q is complex"):
        Chain(1, np.array([1, 1j]), 0, 0)


def test_whole_numbers_reach_a_function_as_they_were_written(run, store):
    def rates(rng, bonds, n):
        return np.arange(bonds) + isinstance(n, int)

    def kind(chain, n, k, x):
        return {"is_int": [isinstance(v, int) for v in (n, k, x)], "first": chain.p[0]}

    helpers = {"k": np.int64(3), "x": 3.0}
    made = tasep(kind, rates, realizations=1, rates=helpers, sweep={"n": [2, 2.5, 4.0]})
    dataset = run(copy.deepcopy(made).set(seed=0), store).squeeze()
    assert dataset.is_int.values.tolist() == [[1, 1, 0], [0, 1, 0], [0, 1, 0]]
    assert dataset.first.values.tolist() == [1, 0, 0] and dataset.n.dtype == float
    counting = tasep(lambda chain, n: chain.p[:n].sum(), 1, sweep={"n": np.arange(2, 4)})
    run(counting, store.with_name("counted"))
    assert run(counting.set(n=[7]), store.with_name("counted")).value.mean() == 7


def test_no_array_is_shared_with_the_caller(run):
    rates = np.ones(4)
    view = rates[:]
    view.flags.writeable = False
    chain = Chain(rates, view, 0, 0, desorption=xr.DataArray(rates))
    rates[0] = -5
    assert chain.p[0] == chain.q[0] == chain.desorption[0] == 1
    buffer = xr.DataArray(np.zeros(1), dims="k")

    def reusing(chain):
        buffer[0] = chain.p[0]
        return {"x": buffer}

    made = tasep(reusing, "uniform(0, 1)")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ensemble.engine.driver.task_seconds", lambda *_: 1e9)
        assert run(made).x.values.ravel().tolist() == [made.chain(r).p[0] for r in range(20)]

    def doubling(chain):
        chain.p = 2 * chain.p
        return chain.p[0]

    assert (run(tasep(doubling, 1)).doubling == 2).all()


def test_what_is_zero_but_for_rounding_is_zero_wherever_it_stands(run):
    zero, helpers = "0.3 - a - b", {"a": 0.1, "b": 0.2}
    assert 0.3 - 0.1 - 0.2 < 0
    tables = {"boundary": OPEN | {"left_out": zero}, "monomers": {"adsorption": zero}}
    chain = tasep("exact", 1, rates=helpers, **tables).chain()
    assert chain.boundary.left_out == 0 and not chain.has_monomers
    for filling, density in (zero, 0), ("(a + b) / 0.3", 1):
        options = {"filling": filling, "burn_in": zero}
        assert run(tasep("exact", 1, 4, 1, rates=helpers, options=options)).density == density
    with pytest.raises(InputError, match="left_out is -1e-09"):
        tasep("exact", 1, boundary=OPEN | {"left_out": -1e-9}).chain()


@pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")
def test_a_count_may_be_written_as_a_float():
    one, other = (
        xr.Dataset({n: (range(v.ndim), v) for n, v in ensemble.simulate(RING, **given).items()})
        for given in (
            {"runs": 1e1, "seed": 1e3, "max_distance": 2.0},
            {"runs": 10, "seed": 1000, "max_distance": 2},
        )
    )
    assert_same_bits(one, other)
    assert ensemble.solve(RING, max_distance=2.0)["pair"].shape == (2,)
    for name in "runs", "seed", "max_distance":
        with pytest.raises(InputError, match=f"{name}: expected a whole number, not 2.5"):
            ensemble.simulate(RING, **{name: 2.5})


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ({"observables": ["transport_t"], "times": [1], "burn_in": 1000}, ["burn_in"]),
        ({"observables": ["density_t"], "times": [1], "duration": 5}, ["duration"]),
        (
            {"observables": ["density"], "times": [1], "lags": [1], "max_distance": 2},
            ["times", "lags", "max_distance"],
        ),
        ({"times": [1], "lags": [1], "max_distance": 2, "burn_in": 50}, []),
    ],
)
def test_an_option_that_does_nothing_gets_a_warning(options, idle, client, tmp_path):
    def named_by(action):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always", AccuracyWarning)
            action()
        texts = [str(w.message).removeprefix("options: ") for w in seen]
        assert len({*texts}) == len(texts) and {w.filename for w in seen} <= {__file__}
        return {text.split()[0] for text in texts if "has no effect" in text}

    def of_study(kind):
        made = tasep(kind, 1, 4, 1, boundary=OPEN, options=options)
        return named_by(lambda: ensemble.run(made, tmp_path / kind, client, progress=False))

    window = {"burn_in", "duration"}
    assert of_study("simulation") == named_by(lambda: ensemble.simulate(RING, **options)) == {*idle}
    exact = {name: value for name, value in options.items() if name not in window}
    assert of_study("exact") == named_by(lambda: ensemble.solve(RING, **exact)) == {*idle} - window
