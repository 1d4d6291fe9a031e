import numpy as np
import pytest
import scipy.stats
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ensemble import InputError, Study
from ensemble.study.formulas import evaluation
from ensemble.study.formulas.expression import Expression
from ensemble.study.formulas.model import Model
from tests.formula_reference import OnARing
from tests.support import study


def rate(text, sites=6, realization=0, seed=0, **helpers):
    rates = {"p": text, "q": 0, "deposition": 0, "evaporation": 0} | helpers
    return Study(kind="simulation", sites=sites, seed=seed, rates=rates).chain(realization).p


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4 - 1 / 2", 13.5),
        ("2^3^2", 512),
        ("10 - 2^2 * 2", 2),
        ("5 + -2**2", 1),
        ("1e-1 + .5 + 2. + 08", 10.6),
        ("sqrt(4) * exp(0) + log(1) + abs(-1) + sin(pi / 2) + cos(0) + tan(0)", 5),
        ("min(3, 2, 4) + MAX(1, 2)", 4),
        ("1 / L", 1 / 6),
        ("l", [0, 1, 2, 3, 4, 5]),
        ("where(l == 2, 7, 1)", [1, 1, 7, 1, 1, 1]),
        ("1 < l <= 3", [0, 0, 1, 1, 0, 0]),
        ("(l > 0) + (l != 5) - (l >= 3)", [1, 2, 2, 1, 1, 0]),
        ("l % 2 + l // 3", [0, 1, 0, 2, 1, 2]),
        ("where(l > 0, 1 / l, 0)", [0, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5]),
        ("2 − 1\n × 0.5", 1.5),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(rate(text), np.broadcast_to(expected, 6), atol=1e-15)


def test_a_rounding_error_below_zero_is_zero():
    rates = {"p": 0.7, "q": 0.1, "deposition": 0.8, "evaporation": "p + q - deposition"}
    assert 0.7 + 0.1 - 0.8 < 0
    for more in ({}, {"p": "0.7 + 0 * l"}):
        assert not study("exact", rates=rates | more).chain().evaporation.any()


def test_names_may_be_python_keywords_or_functions():
    assert rate("lambda * beta + beta(1, 1) * 0", **{"lambda": 2, "beta": 3})[0] == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "no meaning"),
        ("l.real", "no meaning"),
        ("[1][0]", "no meaning"),
        ("open(1)", "unknown function 'open'"),
        ("unifrom(0, 1)", "did you mean 'uniform'"),
        ("uniform(1)", r"uniform\(low, high\) was given 1"),
        ("uniform(1, 0)", "low <= high"),
        ("uniform(l, 4)", r"rates.p: uniform\(low, high\) needs"),
        ("uniform(once(uniform(2, 3)), 1)", "low <= high"),
        ("1 / once(l)", "rates.p is inf, and not finite"),
        ("normal(1, -1)", "sd >= 0"),
        ("beta(0, 1)", "a > 0"),
        ("binary(0, 1, 2)", r"in \[0, 1\]"),
        ("sqrt", "it is a function"),
        ("depositon", "did you mean 'deposition'"),
        ("0,5", "decimals with a point"),
        ("2 l", "operator"),
        ("2(3)", "operator"),
        ("min(*l, 1)", "operator"),
        ("(1", "brackets"),
        ("", "empty"),
        ("l = 1", "compare with =="),
        ("9**9**9", "not finite"),
        ("1 / 9^9^9", "not finite"),
        ("1e999", "too large"),
        ("1 / l", "p is inf on bond 0"),
        ("sqrt(l - 2)", "p is nan on bond 0"),
        ("where(sqrt(l - 2) > 1, 1, 2)", "p is nan on bond 0"),
        ("2 - l", "p is -1 on bond 3"),
        ("p + 1", "circular"),
        ("1+" * 2000 + "1", "characters long"),
        ("-" * 1500 + "1", "levels deep"),
        ("(" * 900 + "1" + ")" * 900, "levels deep"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        rate(text)


@given(st.lists(st.sampled_from([*"+-*/^(),<%1l ", "==", "min", "2.5", "if", "not"]), max_size=9))
def test_any_text_is_parsed_or_refused(tokens):
    try:
        parsed = Expression(" ".join(tokens))
    except InputError as error:
        assert str(error)
    else:
        assert Expression(parsed.text).text == parsed.text


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        ("uniform(1, 3)", scipy.stats.uniform(1, 2), scipy.stats.uniform(1, 2.05)),
        ("normal(9, 0.5)", scipy.stats.norm(9, 0.5), scipy.stats.norm(9, 0.53)),
        (
            "lognormal(1, 0.5)",
            scipy.stats.lognorm(0.5, 0, np.e),
            scipy.stats.lognorm(0.53, 0, np.e),
        ),
        ("beta(2, 5)", scipy.stats.beta(2, 5), scipy.stats.beta(2, 5.2)),
    ],
)
def test_distributions(text, right, wrong):
    values = rate(text, sites=50000)
    assert scipy.stats.kstest(values, right.cdf).pvalue > 1e-3
    assert scipy.stats.kstest(values, wrong.cdf).pvalue < 1e-3


def test_binary_gives_b_with_its_probability():
    values = rate("binary(1, 2, 0.3)", sites=50000)
    assert set(values) == {1, 2}
    assert np.mean(values == 2) == pytest.approx(0.3, abs=0.007)


def test_draws_are_independent_and_a_name_is_one_value():
    assert not rate("x - x", x="uniform(0, 1)").any()
    assert rate("1 + uniform(0, 1) - uniform(0, 1)", 40000).var() == pytest.approx(1 / 6, rel=0.02)
    one, n = "uniform(0, 1)", 40000
    streams = [rate(one, n), rate(one, n, 1), rate(one, n, seed=1), rate("x", n, x=one)]
    streams.append(np.roll(streams[0], 1))
    assert abs(np.corrcoef(streams) - np.eye(5)).max() < 4 / n**0.5


def test_disorder_depends_on_seed_realization_name_and_bond_alone(monkeypatch):
    expected = study(sites=100).chain(7).deposition
    assert np.array_equal(study("exact", 300).chain(7).deposition[:100], expected)
    narrower = study(sites=100, sweep={"omega": 1, "w": [0.1, 0.2]}).chain(7, w=0.1).deposition
    np.testing.assert_allclose(narrower - 0.8, (expected - 0.8) / 2, atol=1e-15)
    whole = rate("lognormal(0, 1) * once(uniform(0, 1)) + l", 100)
    monkeypatch.setattr(evaluation, "_PART", 7)
    assert np.array_equal(rate("lognormal(0, 1) * once(uniform(0, 1)) + l", 100), whole)


LEAVES = ["l", "x", "listed", "0", "2", "0.3", "L", "uniform(-1, 2)", "(0 / (l - 3))", "(1 / l)"]
FORMS = [
    *(
        f"({{}} {sign} {{}})"
        for sign in ["+", "-", "*", "/", "^", "%", "//", "<", "<=", ">", ">=", "==", "!="]
    ),
    *(f"{name}({{}})" for name in ("-", "+", "abs", "sqrt", "exp", "log", "sin", "once")),
    *("min({}, {})", "max({}, {}, {})", "where({}, {}, {})", "({} < {} <= {})", "shift({}, -2)"),
    *("binary({}, {}, uniform(0, 1))", "normal({}, 1 + l)", "uniform(-l, 1) * {}"),
    *("lognormal({}, 0.5)", "beta(2, 1 + l) + {}", "correlated(once(uniform(1, 3))) * {}"),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts, parts),
    max_leaves=12,
)


@settings(max_examples=300)
@given(st.lists(EXPRESSIONS, min_size=3, max_size=3), st.sampled_from([5, 16, 257, 600]))
def test_recipes_give_the_bits_of_plain_numpy(texts, sites):
    rates = {"x": "uniform(0, 1)", "listed": np.arange(sites) % 3, "a": texts[0], "b": texts[1]}
    rates |= {"c": f"a * {texts[2]} + a", "d": "b"}
    try:
        model = Model({"seed": 5, "rates": rates}, {})
        expected = OnARing(model, sites, 3).values_of([*"abcdx"])
    except InputError:
        assume(False)
    found = evaluation.Sample(model, {"sites": sites}, 3).everywhere([*"abcdx"], sites)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_a_long_chain_of_helpers_is_evaluated():
    helpers = {f"h{k}": f"h{k + 1}" + " + 1" * 50 for k in range(150)} | {"h150": "l"}
    assert rate("h0", **helpers).tolist() == [7500 + l for l in range(6)]


def test_boundary_rates_are_expressions_at_the_ends():
    ends = {"left_in": "1 / L", "right_out": "deposition"}
    chain = study("simulation", 10, boundary=ends, sweep={"left_out": [0.5]}).chain(3)
    assert chain.bonds == 9
    assert vars(chain.boundary) == {
        "left_in": 0.1,
        "left_out": 0.5,
        "right_in": 0,
        "right_out": chain.deposition[-1],
    }
