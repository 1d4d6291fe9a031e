"""Under default settings a number is right, or it is refused with the reason."""

import pickle

import pytest

import ensemble
from ensemble import AccuracyWarning, Boundary, Chain, InputError, Study
from tests.physics.test_firings import FLAGS, TWO_STATES
from tests.support import study

pytestmark = pytest.mark.filterwarnings("error::ensemble.AccuracyWarning")

ENDS = {"left_in": 0.3, "right_out": 0.7}
TASEP = {"kind": "exact", "sites": 8, "rates": {"p": 1}, "boundary": ENDS}


def is_near(means, name, value):
    return bool((abs(means[name] - value) < 4 * means[f"{name}_err"]).all())


def test_without_any_times_a_jammed_chain_has_its_density(run):
    tables = TASEP | {"kind": "simulation", "sites": 200, "realizations": 128}
    made = Study(**tables | {"boundary": {"left_in": 0.3, "right_out": 0.2}})
    assert is_near(means := ensemble.average(run(made)), "density", 0.79333)
    assert means.density_err < 1e-3
    with pytest.warns(
        AccuracyWarning, match="may not have relaxed.*leave burn_in and duration out"
    ):
        short = ensemble.average(run(made.set(burn_in=100, duration=1000)))
    assert not is_near(short, "density", 0.79333)


def test_simulate_takes_a_fresh_seed_and_says_which():
    chain = Chain(1, sites=8, boundary=Boundary(**ENDS))
    found = [ensemble.simulate(chain, duration=10_000) for _ in range(5)]
    assert len({one["density"] for one in found}) == 5
    again = ensemble.simulate(chain, duration=10_000, seed=found[0].pop("seed"))
    assert again == found[0]


def test_one_realization_has_an_error_only_without_disorder(run):
    means = ensemble.average(run(study("simulation", 200, 1, options={"duration": 1000})))
    assert means.density.notnull() and means.density_err.isnull() and means.current_err.isnull()
    pure = study("simulation", 200, 1, {"deposition": 0.8}, options={"duration": 1000})
    assert is_near(ensemble.average(run(pure)), "density", 2 / 3)


def test_firings_are_labelled_as_in_the_study_and_give_the_flux(run):
    tables = {"kind": "exact", "sites": 6, "rules": TWO_STATES, "monomers": {"desorption": 0}}
    made = Study(**tables, options={"observables": ["current", "firings"]})
    exact = run(made).sel(realization=0)
    assert exact.firings.dims == ("move",)
    assert exact.firings.to_series().to_dict() == pytest.approx(
        {"desorption": 0, "1 -> 2": 6 * 0.167095332579, "20 -> 01": 5 * 0.167095332579}
        | dict.fromkeys(["left: 0 -> 1", "right: 2 -> 0"], 0.167095332579)
    )
    simulated = ensemble.average(run(made.set(kind="simulation", realizations=64)))
    assert is_near(simulated.drop_sel(move="desorption"), "firings", exact.firings)
    gene = Study(kind="exact", rates={"p": [1, 2, 3]}, sweep={"left_in": [0, 1]})
    found = run(gene.set(observables=["firings"])).firings
    assert found.move.values.tolist() == ["p", "left_in", "right_out"]
    assert ensemble.plot(found).axes


def test_a_study_whose_rules_do_not_say_what_has_moved_has_no_current(run):
    made = Study(kind="exact", sites=4, rules=FLAGS, options={"filling": [0.5, 0, 0]})
    assert [*run(made)] == ["density"]
    for name in "current", "bond_current", "current_variance":
        with pytest.raises(InputError, match=f"{name} counts hops"):
            made.set(observables=[name])


@pytest.mark.parametrize("kind", ["exact", "simulation"])
def test_a_default_start_that_no_move_can_leave_is_refused(kind, run, store):
    ring = Study(kind=kind, sites=8, rates={"p": 1})
    with pytest.raises(InputError, match=r"would start empty and stay so.*filling"):
        run(ring, store)
    assert not store.exists() and run(ring.set(initial="empty")).density == 0
    swept = ring.set({"sweep.left_in": [0, 0.3], "right_out": 0.7})
    assert run(swept).density.values.ravel().tolist() == [0, pytest.approx(0.3, abs=0.05)]
    with pytest.raises(InputError, match="would start empty"):
        (ensemble.solve if kind == "exact" else ensemble.simulate)(ring.chain())


def test_a_name_is_refused_if_the_study_as_written_never_uses_it(tmp_path):
    with pytest.raises(InputError, match=r"k_off under .* not used.*\n.*did you mean desorption"):
        Study(**TASEP | {"rates": {"p": 1, "k_off": 0.1}})
    pure = Study.load("localization", {"deposition": 0.8})
    assert (
        pickle.loads(pickle.dumps(pure)) == pure == Study.load("localization").set(deposition=0.8)
    )
    assert pure.set(deposition="1 - w").chain().deposition[0] == 0.8
    for change in {"w": 0.1}, {"rates.alpha": 1}:
        with pytest.raises(InputError, match="not used"):
            pure.set(change)
    (path := tmp_path / "study.toml").write_text('kind = "exact"\nsites = 4\n[rates]\np = 1\nw = 1')
    with pytest.raises(InputError, match="w under"):
        Study.load(path, {"sites": 5})
    assert Study.load(path, {"p": "2 * w"}).chain().p[0] == 2


def test_a_swept_size_or_monomer_rate_is_that_even_if_a_rate_reads_it():
    reading = TASEP | {"boundary": ENDS | {"left_in": "0.9 / particle_size + desorption"}}
    made = Study(**reading, sweep={"particle_size": [1, 3], "desorption": [0.1]})
    chain = made.chain(particle_size=3)
    assert (chain.particle_size, chain.desorption[0], chain.boundary.left_in) == (3, 0.1, 0.4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rates": {"p": "auto", "auto": 1}}, "rates.auto: that is the word for a time"),
        (
            {"rates": {"p": "gene"}, "sweep": {"gene": [1]}},
            "sweep.gene: that is the name of a gene",
        ),
        ({"rates": {"p": "particle_size", "particle_size": 2}}, "belongs at the top"),
        ({"rates": {"p": "adsorption", "adsorption": 2}}, r"belongs in \[monomers\]"),
        ({"particle_size": 1, "sweep": {"particle_size": [2]}}, "top of the file too"),
        (
            {"monomers": {"adsorption": "adsorption / L"}, "sweep": {"adsorption": [2]}},
            "give it once",
        ),
    ],
)
def test_the_names_that_mean_one_thing_are_no_helpers(tables, message):
    with pytest.raises(InputError, match=message):
        Study(**TASEP | tables)


def test_the_last_rate_is_the_exit_only_if_left_in_is_the_one_boundary_rate():
    def chain(**tables):
        return Study(kind="exact", rates={"p": [1, 0.9, 1.1, 0.3]}, **tables).chain()

    alone, both = (chain(boundary={"left_in": 1} | more) for more in ({}, {"left_out": 1}))
    assert (alone.sites, alone.boundary.right_out) == (4, 0.3)
    assert (both.sites, both.boundary.right_out) == (5, 0)
    with pytest.raises(InputError, match="only if left_in is the one boundary rate"):
        chain(sites=4, boundary={"left_in": 1, "right_in": 1})


@pytest.mark.parametrize("file", ["nowhere/example_gene.csv", "example_gene.csv"])
def test_a_missing_file_is_not_replaced_by_a_shipped_one(file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"no file.*ensemble examples example_gene.csv > "):
        Study(kind="exact", rates={"p": {"file": file, "column": "rate"}}, boundary=ENDS)


def passages(run, realizations, left_in, duration, **rates):
    """The simulated passage times of ten sites, less the exact ones."""
    options = {"observables": ["passage_time"], "burn_in": 600, "duration": duration}
    tables = {"sites": 10, "realizations": realizations, "rates": rates, "options": options}
    made = Study(kind="simulation", **tables, boundary={"left_in": left_in, "right_out": 1})
    is_random = isinstance(rates["p"], str)
    exact = run(made.set(kind="exact", realizations=realizations if is_random else 1))
    return run(made).passage_time.values - exact.passage_time.values


@pytest.mark.parametrize(
    ("realizations", "left_in", "duration", "rates"),
    [
        (384, 0.003, 1000, {"p": 1}),
        (4000, 1, 10, {"p": 1}),
        pytest.param(60_000, 1, 200, {"p": 1}, marks=pytest.mark.slow),
        pytest.param(1000, 0.5, 10, {"p": "uniform(0.1, 1)"}, marks=pytest.mark.slow),
        pytest.param(2000, 0.5, 20, {"p": 1, "q": 0.8}, marks=pytest.mark.slow),
    ],
)
def test_the_passage_time_is_finite_and_unbiased(run, realizations, left_in, duration, rates):
    misses = passages(run, realizations, left_in, duration, **rates)
    assert abs(misses.mean()) < 3.5 * misses.std() / realizations**0.5


@pytest.mark.slow
def test_the_plain_ratio_would_be_biased(run):
    options = {"burn_in": 600, "duration": 200}
    ends = {"left_in": 1, "right_out": 1}
    tables = {"kind": "simulation", "sites": 10, "realizations": 60_000, "boundary": ends}
    cells = run(Study(**TASEP | tables, options=options))
    misses = (10 * cells.density / cells.current).values - 5 / (12 / 42)
    assert misses.mean() > 3.5 * misses.std() / 60_000**0.5


@pytest.mark.slow
def test_the_shock_of_the_example_open_chain_is_shifted_by_p_and_not_by_the_dimers(run):
    both = Study.load("open_chain", {"left_in": 0.1}).set(burn_in=12_000, duration=12_000)

    def shift(made):
        shock = (ensemble.average(run(made)).profile > 0.5).argmax("site").squeeze()
        return int(shock.sel(w=0.4) - shock.sel(w=0))

    assert shift(both) < -10 and abs(shift(both.set({"rates.p": 1}))) < 3
