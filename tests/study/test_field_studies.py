"""Monomers, fixed filling, options that are swept, logarithmic ranges and unused names."""

import pickle
import warnings

import numpy as np
import pytest

import ensemble
from ensemble import AccuracyWarning, Chain, InputError, Study
from tests.support import study

TASEP = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0}
ENDS = {"left_in": 0.2, "right_out": 0.6}


def tasep(kind="exact", sites=8, rates=None, **tables):
    return Study(kind=kind, sites=sites, rates=TASEP | (rates or {}), **tables)


@pytest.mark.slow
def test_langmuir_kinetics_by_both_kinds(run):
    made = tasep(boundary=ENDS, monomers={"adsorption": "2.4 / L", "Desorption": 0.1})
    assert run(made).density.item() == pytest.approx(0.6678424, abs=1e-7)
    simulated = ensemble.average(run(made.set(kind="simulation", realizations=3200)))
    assert abs(simulated.density - 0.6678424) < 4 * simulated.density_err < 0.004
    assert pickle.loads(pickle.dumps(made)) == made


def test_monomer_rates_are_on_sites():
    monomers = {"adsorption": "l + u", "desorption": "2 * adsorption"}
    chain = tasep(
        sites=4, rates={"u": "uniform(0, 1)", "q": "u"}, boundary=ENDS, monomers=monomers
    ).chain(1)
    assert np.floor(chain.adsorption).tolist() == [0, 1, 2, 3]
    assert np.array_equal(chain.adsorption[:3], np.arange(3) + chain.q)
    assert np.array_equal(chain.desorption, 2 * chain.adsorption)
    listed = tasep(sites=None, boundary=ENDS, monomers={"adsorption": [1, 2, 3]}).chain()
    assert listed.sites == 3 and listed.adsorption.tolist() == [1, 2, 3]
    drawn = tasep(boundary=ENDS, monomers={"desorption": lambda rng, sites: np.arange(sites)})
    assert drawn.chain().desorption.tolist() == list(range(8))


def test_a_monomer_rate_is_swept_by_its_name(run, store):
    made = tasep(sites=3, monomers={"adsorption": 1, "desorption": 0.5})
    swept = made.set({"sweep.adsorption": [0.5, 1.5]})
    np.testing.assert_allclose(run(swept, store).density, [[0.5], [0.75]])
    np.testing.assert_allclose(run(swept.set(adsorption=[1]), store).density, [[2 / 3]])
    with pytest.raises(InputError, match=r"monomers.desorption: 0.5 in the store, 0.6 now"):
        run(swept.set(desorption=0.6), store)
    assert swept.set({"monomers.adsorption": 1}) == made
    alone = tasep(sites=3, sweep={"adsorption": [1], "desorption": [3]})
    assert run(alone).density.item() == pytest.approx(0.25)


@pytest.mark.parametrize("table", ["rates", "sweep"])
@pytest.mark.parametrize("name", ["filling", "shift", "monomers"])
def test_a_helper_keeps_its_meaning_whatever_it_is_called(name, table):
    tables = {"rates": {"p": f"2 * {name}"}, "sweep": {}}
    tables[table][name] = 0.25
    made = tasep(**tables).set({name: 0.2})
    assert made.chain().p[0] == 0.4 and not made.chain().has_monomers and not made.options
    both = made.set({"monomers.adsorption": f"3 * {name}"})
    assert both.chain().adsorption[0] == pytest.approx(0.6)


@pytest.mark.parametrize("kind", ["localization", "flow", "spectrum", "exact"])
def test_free_fermion_kinds_refuse_monomers(run, kind):
    with pytest.raises(InputError, match="monomers break the free-fermion condition"):
        run(study(kind, monomers={"desorption": 0.1}))


def test_free_fermion_functions_refuse_monomers():
    chain = Chain(0.5, 0.5, 0.8, 0.2, sites=30, adsorption=0.1)
    assert not chain.is_free_fermion
    for refusing in (ensemble.gap, ensemble.spin_matrix, ensemble.pure_density):
        with pytest.raises(InputError, match="monomers"):
            refusing(chain)
    for refusing in (ensemble.inverse_lengths, ensemble.flow):
        with pytest.raises(InputError, match="monomers"):
            refusing(chain, 0.5)


def test_one_study_gives_a_fundamental_diagram_at_several_sizes(run):
    sweep = {"Rho": [0, 0.25, 0.5, 1], "sites": {"start": 4, "stop": 12, "num": 3, "log": True}}
    options = {"filling": "Rho", "burn_in": "L", "duration": "200 * L", "times": [3]}
    made = tasep(sites=None, sweep=sweep, options=options | {"observables": "current,transport_t"})
    exact = run(made).isel(realization=0)
    assert exact.sites.values.tolist() == [4, 7, 12]
    number = (exact.Rho * exact.sites).round()
    expected = number * (exact.sites - number) / (exact.sites * (exact.sites - 1))
    np.testing.assert_allclose(exact.current, expected, atol=1e-12)
    np.testing.assert_allclose(exact.transport_t[..., 0], 3 * expected, atol=1e-11)
    simulated = ensemble.average(run(made.set(kind="simulation", realizations=640)))
    assert (abs(simulated.current - expected) <= 4 * simulated.current_err).all()


@pytest.mark.slow
def test_the_variance_of_the_transport_gives_the_diffusion_constant(run):
    """The value is that of Derrida, Evans and Mukamel. This run fixes it to about 1.5%."""
    options = {"filling": 0.5, "times": [100, 1100], "observables": "transport_t"}
    hops = run(tasep("simulation", 20, realizations=40_000, options=options)).transport_t
    variance = hops.var("realization", ddof=1).values
    assert (variance[1] - variance[0]) / 1000 == pytest.approx(0.02725, rel=0.05)
    assert hops[:, 1].mean() / 1100 == pytest.approx(100 / 380, rel=2e-3)


def test_a_swept_burn_in_warns_where_it_is_short_and_a_store_grows(client, store):
    made = study("simulation", 100, 32, sweep={"wait": [1, 2, 200]}, options={"burn_in": "wait"})
    with pytest.warns(AccuracyWarning, match=r"burn_in = 1 to 2 is short(.|\n)* 2 of 3 point"):
        swept = ensemble.run(made, store, client, progress=False).load()
    ensemble.run(made.set(wait=[300], burn_in="(wait)"), store, client, progress=False)
    fixed = study("simulation", 100, 32, options={"burn_in": 200})
    fixed = ensemble.run(fixed, store.with_name("fixed.zarr"), client, progress=False)
    assert np.array_equal(swept.density.sel(wait=200), fixed.density)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sweep": {"filling": [0.1, 0.2]}}, 'add filling = "filling" under .options'),
        ({"sweep": {"duration": [1, 2]}}, 'add duration = "duration" under .options'),
        ({"sweep": {"max_distance": [1, 2]}}, "--set max_distance=VALUE"),
        ({"sweep": {"times": [1, 2]}}, "it belongs in .options"),
        ({"options": {"duration": [1, 2]}}, "give the values a name in .sweep"),
        ({"options": {"filling": 0.5, "initial": 0.5}}, "either initial or filling"),
        ({"options": {"filling": 4}}, "number of particles over the number of sites"),
        ({"options": {"filling": "x"}, "sweep": {"x": [0.5, 2]}}, r"filling is 2.*at x = 2"),
        ({"options": {"duration": "8 - L"}}, "duration must be finite and positive"),
        ({"options": {"filling": "uniform(0, 1)"}}, "cannot differ between bonds"),
        ({"options": {"burn_in": "10 * N"}}, "options.burn_in: unknown name 'n'"),
        ({"monomers": {"adsorbtion": 1}}, "did you mean 'adsorption'"),
        ({"monomers": {"adsorption": "2 - l"}}, "adsorption is -1 on site 3"),
        ({"monomers": {"adsorption": [1] * 7}, "boundary": ENDS}, "7 values, but there are 8"),
        ({"monomers": {"desorption": 1}, "rates": {"adsorption": 1}}, "belongs in .monomers"),
        ({"monomers": {"desorption": 1}, "sweep": {"desorption": [1]}}, "give it once"),
        ({"options": {"times": {"start": 0, "stop": 1, "num": 3, "log": True}}}, "cross 0"),
        ({"options": {"times": {"start": 1, "stop": 2, "num": 3, "log": "no"}}}, "true or false"),
    ],
)
def test_refusals(run, tables, message):
    with pytest.raises(InputError, match=message):
        run(tasep("simulation", **tables))


def test_logarithmic_ranges_hit_round_values_and_can_be_refined():
    def ranged(start, stop, num, log=True):
        return {"start": start, "stop": stop, "num": num, "log": log}

    made = tasep(
        sites=None, sweep={"sites": ranged(16, 4096, 9)}, options={"lags": ranged(1e-3, 10, 5)}
    )
    assert made.sweep["sites"] == tuple(2**k for k in range(4, 13))
    assert made.options["lags"] == (0.001, 0.01, 0.1, 1, 10)
    assert made.set(sites=ranged(2, 5, 20)).sweep["sites"] == (2, 3, 4, 5)
    assert made.set(sites=ranged(10, 20, 4, False)).sweep["sites"] == (10, 13, 17, 20)
    coarse, fine = (made.set(times=ranged(0.3, 77, num)).options["times"] for num in (8, 22))
    assert coarse == fine[::3]
    with pytest.raises(InputError, match="whole number"):
        made.set(sites=[10.5, 20])


def test_a_name_that_only_a_function_or_an_option_reads_is_used(client, tmp_path):
    rates = {"a": 1, "b": 2, "p": lambda rng, bonds, a: a}
    with warnings.catch_warnings(action="error"):
        made = tasep(lambda chain, b: b, rates=rates)
        ensemble.run(made, tmp_path / "functions.zarr", client, progress=False)
        made = tasep(rates={"rho": 0.5}, options={"filling": "rho"})
        ensemble.run(made, tmp_path / "option.zarr", client, progress=False)


def test_observables_are_chosen_for_localization_and_spectra(run, store):
    made = study(rates={"p": 0.5}, realizations=3, options={"observables": "states, inv_xi_q"})
    counted = run(made)
    assert list(counted) == ["inv_xi_q", "states"]
    whole = made.set({"sweep": {}}, kind="spectrum")
    assert not whole.options
    spectra = run(whole.set(observables=["eigenvalues", "gap", "participation", "modes"]))
    below = (spectra.eigenvalues.real < counted.omega).mean("mode")
    np.testing.assert_array_equal(counted.states, below.transpose("omega", ...))
    np.testing.assert_allclose(1 / (spectra.modes**2).sum("site"), spectra.participation)
    np.testing.assert_allclose(run(whole.set(observables="gap")).gap, spectra.gap, atol=1e-14)
    with pytest.raises(InputError, match="states needs a real spectrum"):
        run(made.set(p=0.55, sites=1000), store)
    assert not store.exists()


def test_unused_names_are_refused_with_what_may_have_been_meant():
    with pytest.raises(
        InputError, match=r"attachment, alpha, x and y under .rates. are not"
    ) as why:
        tasep(rates={"attachment": 0.3, "alpha": 0.2, "x": "2 * y", "y": 1}, boundary=ENDS)
    assert "did you mean adsorption, under [monomers]?" in str(why.value)
    assert "did you mean left_in, under [boundary]?" in str(why.value)
