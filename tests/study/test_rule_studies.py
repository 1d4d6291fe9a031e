"""Rules, species and large particles in a study, with all that a study can do with its rates."""

import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, InputError, Study
from ensemble.engine.survey import survey
from ensemble.physics.model.signature import is_same, signature
from ensemble.study.record.resolving import resolve
from ensemble.study.record.unused_names import warnings_of
from tests.support import assert_same_bits

FILE = """
kind = "exact"
sites = 5
realizations = 24

[rules]
"10->01" = "uniform(0.5, 1)"
"1 -> 2" = "pause * (1 + l)"
"2 -> 1" = 0.3
"1.1 -> 1.0" = { file = "three.csv" }

[rules.left]
"0 -> 1" = 0.4

[rules.right]
"1 -> 0" = 0.9
"20 -> 00" = "l"

[sweep]
pause = [0.05, 0.1]

[options]
observables = ["density", "current", "profile", "pair", "autocorrelation", "profile_t"]
filling = ["4 * pause", 0.2]
times = [0, 1]
lags = [1]
max_distance = 2
burn_in = 300
duration = 3000
"""


@pytest.fixture
def pausing(tmp_path):
    (tmp_path / "three.csv").write_text("rate\n0.11\n0.52\n0.23\n")
    (tmp_path / "study.toml").write_text(FILE)
    return Study.load(tmp_path / "study.toml")


def test_each_rule_has_its_rate_where_its_pattern_starts(pausing):
    chain = pausing.chain(3, pause=0.1)
    assert chain.boundary == ensemble.Boundary(left_in=0.4, right_out=0.9)
    assert len({*chain.p}) == 4 and (chain.p != pausing.chain(4, pause=0.1).p).all()
    np.testing.assert_allclose(chain.rules["1 -> 2"], [0.1, 0.2, 0.3, 0.4, 0.5])
    assert chain.rules["1.1 -> 1.0"].tolist() == [0.11, 0.52, 0.23]
    assert chain.rules["right"]["20 -> 00"] == 3


def test_the_disorder_of_a_rule_never_changes():
    rules = {"1.1 -> 1.0": "uniform(0, 1)", "left": {"0 -> 2": "uniform(0, 1)"}}
    found = Study(kind="exact", sites=4, seed=5, rules=rules).chain(2).rules
    assert [*found["1.1 -> 1.0"], *found["left"]["0 -> 2"]] == [
        0.22282464068090857,
        0.5262794784273065,
        0.3133704498669384,
    ]


def test_one_file_is_simulated_and_solved_and_drawn_by_species(pausing, run):
    solved, simulated = run(pausing), run(pausing.set(kind="simulation"))
    assert solved.profile_t.dims == ("pause", "realization", "species", "time", "site")
    assert simulated.species.values.tolist() == [1, 2]
    numbers = simulated.profile_t.sel(time=0).sum("site").mean("realization")
    assert numbers.values.tolist() == [[1, 1], [2, 1]]
    off = ensemble.average((simulated - solved).drop_vars("profile_t"))
    for name in "density", "current", "profile", "pair", "autocorrelation":
        assert (abs(off[name]) <= 4.5 * off[f"{name}_err"]).all(), name
        assert off[f"{name}_err"].max() < 0.01
    local = [ensemble.connected(ds, local=True).pair for ds in (solved, simulated)]
    np.testing.assert_allclose(*local, atol=3e-3)
    (axes,) = ensemble.plot(simulated, variable="density").axes
    assert axes.get_xlabel() == "pause" and axes.get_legend().get_title().get_text() == "species"
    assert ensemble.plot(simulated.sel(pause=0.1)).axes


def test_a_store_with_rules_grows_and_notices_a_change(pausing, run, store):
    run(pausing.set(realizations=2), store)
    grown = run(pausing.set({"rules.10 -> 01": "uniform(0.5,1)"}, realizations=4), store)
    assert_same_bits(grown, run(pausing.set(realizations=4)))
    for key, field in ("1.1->1.0", '"1.1 -> 1.0"'), ('rules.left."0 -> 2"', 'left."0 -> 2"'):
        with pytest.raises(InputError, match=f"different study(.|\n)*rules.{field}"):
            run(pausing.set({key: 0.5}), store)


def test_a_function_gives_a_rule_its_rates_and_is_watched():
    def merging(rng, places, height):
        return height * rng.random(places)

    rules, rates = {"111 -> 101": merging, "left": {}}, {"height": 2}
    made = Study(kind="exact", sites=6, rules=rules, rates=rates)
    assert len({*made.chain().rules["111 -> 101"]}) == 4 and resolve(made).has_rate_functions
    assert not is_same(signature(made.chain()), signature(made.set(height=2.01).chain()))


def test_a_helper_is_one_field_for_rules_of_any_length():
    rules = dict.fromkeys(["1 -> 2", "11 -> 12", "1111 -> 1112"], "next") | {"left": {}}
    rates = {"energy": "exp(correlated(2))", "next": "shift(energy, 1)"}
    found = Study(kind="exact", sites=9, rates=rates, rules=rules).chain().rules
    assert [*map(len, found.values())] == [9, 8, 6]
    np.testing.assert_array_equal(found["1111 -> 1112"], found["11 -> 12"][:6])
    np.testing.assert_array_equal(found["1 -> 2"][:8], found["11 -> 12"])


def test_a_rate_that_is_left_out_is_zero_also_for_a_store(run, store):
    tables = {"kind": "exact", "sites": 4, "boundary": {"left_in": 1, "right_out": 1}}
    first = run(Study(rates={"p": 1, "q": 0, "deposition": 0, "evaporation": 0}, **tables), store)
    assert_same_bits(first, run(short := Study(rates={"p": 1}, particle_size=1, **tables), store))
    assert short.set(q=0.5).chain().q.tolist() == [0.5] * 3
    with pytest.raises(InputError, match=r"particle_size: 1\.0 in the store, 2\.0 now"):
        run(short.set(particle_size=2), store)


GENE = {"kind": "exact", "boundary": {"left_in": 0.2}, "rates": {"p": [1.88, 1.52, 1.09, 1.38]}}
CURRENTS = [0.176687854796, 0.155242566060, 0.138908816287]


def test_the_size_is_swept(run):
    for made in (
        Study(**GENE, sweep={"particle_size": [1, 2, 3]}),
        Study(**GENE, particle_size=9).set(particle_size=[1, 2, 3]),
        Study(**GENE, particle_size="s + 1", sweep={"s": [0, 1, 2]}),
    ):
        np.testing.assert_allclose(run(made).current.squeeze(), CURRENTS, atol=1e-10)
        assert not warnings_of(resolve(made))


def test_a_helper_called_species_keeps_its_meaning(run):
    rates, sweep = {"p": "particle_size * species"}, {"particle_size": [2], "species": [3]}
    made = Study(kind="exact", sites=6, rates=rates, sweep=sweep, options={"filling": 1 / 3})
    assert run(made).current.item() == pytest.approx(6 * 2 / 6 * 2 / 3)
    sized = Study(**made._tables(), particle_size="particle_size")
    assert sized.chain().particle_size == 2 and not warnings_of(resolve(sized))


def test_absorbed_points_are_named_and_others_are_not(client, store):
    rules = {"1 -> 0": 1, "10 -> 11": "birth / 2", "01 -> 11": "birth / 2"}
    tables = {"rules": rules, "sweep": {"birth": [2, 8]}, "options": {"initial": "full"}}
    made = Study(kind="simulation", sites=50, realizations=30, **tables)
    with pytest.warns(AccuracyWarning) as caught:
        ensemble.run(made, store, client, progress=False)
    (text,) = (str(warning.message) for warning in caught)
    assert text.startswith("every run was absorbed") and text.endswith("point(s):\n  birth = 2")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "the study has no rates"),
        ({"rates": {"p": 1, "evaporaton": 1}}, "evaporaton is not used.*mean 'evaporation'"),
        ({"rates": {"10 -> 01": 1}}, r"a rule belongs in \[rules\]"),
        ({"rules": {"10 -> 1": 1}}, '"10 -> 1" has sides of unequal length'),
        ({"rules": {"1000000 -> 0000001": 1}}, '"1000000 -> 0000001" has 7 sites'),
        ({"rules": {"1 -> 2": "paus"}, "rates": {"pause": 1}}, "\"1 -> 2\": unknown name 'paus'"),
        ({"rules": {"1 -> 2": "l - 1"}}, '"1 -> 2" is -1 on site 0'),
        ({"rules": {"11 -> 12": [1, 2]}}, '"11 -> 12" has 2 values, but the rule fits at 6 places'),
        ({"rules": {"left": {"0 -> 1": [1, 2]}}}, '"0 -> 1" at the left end: expected a number'),
        ({"rules": {"1 -> 2": 1}, "options": {"filling": 0.5}}, "each of the 2 species"),
        ({"rules": {"1 -> 2": "species"}, "sweep": {"species": [1]}}, "'species' twice"),
        ({"rules": {"11 -> 10": 1}, "particle_size": 2}, '"11 -> 10" is for particles of one site'),
        ({"rules": {"11 -> 10": 1}, "kind": "spectrum"}, '"11 -> 10" breaks the free-fermion'),
        ({"rates": {"p": 1}, "particle_size": "1 + l"}, "particle_size: it cannot differ"),
        ({"rates": {"p": 1}, "particle_size": 0}, "particle_size: must be at least 1"),
        ({"rates": {"p": 1}, "sweep": {"particle_size": [1.5]}}, "particle_size: expected a whole"),
        ({"rates": {"p": 1}, "particle_size": 2, "sweep": {"particle_size": [3]}}, "give it once"),
    ],
)
def test_bad_studies_are_refused_before_any_work(tables, message):
    with pytest.raises(InputError, match=message):
        survey(resolve(Study(**{"kind": "simulation", "sites": 6} | tables)))


def test_a_rule_without_quotes_gets_advice(tmp_path):
    (tmp_path / "study.toml").write_text('kind = "exact"\n[rules]\n10 -> 01 = 1\n')
    with pytest.raises(InputError, match="a rule goes in quotes"):
        Study.load(tmp_path / "study.toml")
