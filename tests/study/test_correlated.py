"""Disorder that ties bonds together: `correlated`, `shift` and `once`."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, Study
from ensemble.study.formulas import draws, evaluation
from ensemble.study.formulas.rare_disorder import realizations_to_meet
from ensemble.study.record.resolving import resolve

OPEN = {"left_in": 1, "right_out": 1}


def made(text, sites=6, boundary=None, **helpers):
    rates = {"p": text, "q": 0, "deposition": 0, "evaporation": 0} | helpers
    return Study(kind="exact", sites=sites, rates=rates, boundary=boundary or {})


class Impulse(draws.Stream):
    """The key is the one bond on which the normal number is 1."""

    def normals(self):
        return 1.0 * (np.array(self.bonds) == self.key)


@given(st.integers(1, 40), st.sampled_from([0, 1e-9, 0.3, 1, 5, 300, 1e30]), st.booleans())
def test_the_covariance_is_exactly_the_stated_one(bonds, length, is_ring):
    responses = np.array(
        [
            draws.correlated(Impulse(k, range(bonds), is_ring), np.float64(length))
            for k in range(bonds)
        ]
    )
    kept = np.exp(-1 / length) if length else 0.0
    distance = abs(np.arange(bonds) - np.arange(bonds)[:, None])
    closed = (kept**distance + kept ** (bonds - distance)) / (1 + kept**bonds)
    expected = closed if is_ring else kept**distance
    np.testing.assert_allclose(responses.T @ responses, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("boundary", [None, OPEN])
def test_a_long_sample_is_gaussian_with_its_correlation_length(boundary):
    z = made("9 + correlated(5)", 400_000, boundary).chain().p - 9
    assert scipy.stats.kstest(z[::40], "norm").pvalue > 1e-3
    found = np.mean(z[5:] * z[:-5])
    assert abs(found - np.exp(-1)) < 0.015 < abs(found - np.exp(-5 / 5.5))


@pytest.mark.parametrize(
    ("text", "on_ring", "on_open_chain"),
    [
        ("shift(l, 1)", [1, 2, 3, 4, 0], [1, 2, 3, 3]),
        ("shift(l, -2)", [3, 4, 0, 1, 2], [0, 0, 0, 1]),
        ("shift(l, L + 1)", [1, 2, 3, 4, 0], [3, 3, 3, 3]),
        ("shift(shift(l, 1), -1)", [0, 1, 2, 3, 4], [1, 1, 2, 3]),
        ("shift(2, 1)", [2] * 5, [2] * 4),
        ("once(l + 3) + l", [3, 4, 5, 6, 7], [3, 4, 5, 6]),
        ("once(shift(l, 2))", [2] * 5, [2] * 4),
    ],
)
def test_values(text, on_ring, on_open_chain):
    assert made(text, 5).chain().p.tolist() == on_ring
    assert made(text, 5, OPEN).chain().p.tolist() == on_open_chain


def test_a_shifted_name_is_the_same_value_and_the_ends_see_it():
    ends = {"left_in": "shift(z, 1)", "right_out": "p"}
    chain = made("z + shift(z, 1)", 9, ends, z="uniform(0, 1)", q="z").chain(3)
    assert np.array_equal(chain.p, chain.q + np.append(chain.q[1:], chain.q[-1]))
    assert (chain.boundary.left_in, chain.boundary.right_out) == (chain.q[1], chain.p[-1])


def test_once_is_one_draw_for_the_whole_sample():
    study = made(
        "level", 30, {"left_in": "level", "right_out": "level"}, level="once(uniform(1, 3))"
    )
    chains = [study.chain(r) for r in range(2000)]
    assert all({*c.p, c.boundary.left_in, c.boundary.right_out} == {c.p[0]} for c in chains)
    levels = [chain.p[0] for chain in chains]
    assert scipy.stats.kstest(levels, scipy.stats.uniform(1, 2).cdf).pvalue > 1e-3
    assert scipy.stats.kstest(levels, scipy.stats.uniform(1, 2.2).cdf).pvalue < 1e-3


@pytest.mark.parametrize("boundary", [None, OPEN])
@pytest.mark.parametrize(
    "text", ["exp(correlated(9))", "u + shift(u, 8)", "u * once(u + uniform(0, 1))"]
)
def test_nothing_depends_on_how_the_chain_is_cut(text, boundary, monkeypatch):
    whole = made(text, 100, boundary, u="uniform(0, 1)", q="u").chain(2)
    monkeypatch.setattr(evaluation, "_PART", 7)
    assert np.array_equal(made(text, 100, boundary, u="uniform(0, 1)", q="u").chain(2).p, whole.p)
    assert np.array_equal(made("1", 100, boundary, u="uniform(0, 1)", q="u").chain(2).q, whole.q)


def test_many_levels_of_shifts_stay_cheap():
    helpers = {f"a{k}": f"(a{k - 1} + shift(a{k - 1}, 2^{k - 1})) / 2" for k in range(1, 41)}
    study = made("a40", 64, a0="uniform(0, 1)", q="a0", **helpers)
    chain = study.chain()
    np.testing.assert_allclose(chain.p, chain.q.mean())
    assert realizations_to_meet(resolve(study.set({"target.density": 0.1})), {"sites": 64}) < 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shift(l, 0.5)", "whole number of bonds"),
        ("shift(l, l)", "whole number of bonds"),
        ("correlated(l)", "same length on all bonds"),
        ("correlated(-1)", "length >= 0"),
        ("shift(l)", r"shift\(x, bonds\) was given 1"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        made(text).chain()


def test_helpers_may_have_the_names_of_these_functions():
    study = made("shift + once + correlated + shift(l, 1)", 3, shift=1, once=2, correlated=3)
    assert study.chain().p.tolist() == [7, 8, 6]


def mean_p(chain):
    return chain.p.mean()


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("exp(0.5 * correlated(6))", np.exp(0.125)),
        ("50 + z * shift(z, 1)", 50 + (np.exp(-1 / 6) + np.exp(-19 / 6)) / (1 + np.exp(-20 / 6))),
        ("exp(once(uniform(0, 1))) * uniform(0.9, 1.1)", np.e - 1),
        ("exp(0.5 * once(z))", np.exp(0.125)),
    ],
)
@pytest.mark.slow
def test_control_variates_lower_the_error_and_keep_the_mean(run, text, truth):
    helpers = {"z": "correlated(6)"} if "z" in text else {}
    dataset = run(made(text, 20, **helpers).set(kind=mean_p, realizations=1500))
    plain, better = (ensemble.average(dataset, reduce) for reduce in (False, True))
    assert abs(better.mean_p - truth) < 3.5 * better.mean_p_err
    assert better.mean_p_err < plain.mean_p_err * (0.75 if "once(z)" in text else 0.1)


def test_rare_samples_are_counted_by_how_many_draws_a_sample_has():
    def needed(text):
        study = made(text, 1000, u="binary(0, 1, 0.001)").set({"target.density": 1e-5})
        return realizations_to_meet(resolve(study), {"sites": 1000})

    assert needed("1 - u") == needed("1 - shift(u, 3)") < 20
    assert needed("1 - once(u)") > 4000
