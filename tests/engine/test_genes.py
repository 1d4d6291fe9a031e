"""Stores of genes: their results, their growth, and the room that they take."""

import json
import pickle

import hypothesis
import numpy as np
import pytest
import xarray as xr
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, Study
from ensemble.analysis import ragged
from ensemble.engine import padding
from ensemble.engine.store import reader
from tests import genomes
from tests.genomes import RATES, entry_rate
from tests.support import assert_same_bits, defined, files_of, flip_a_bit, snapshots_in

GENES = genomes.genes_of([12, 600, 5, 1100, 9])
SHORT = {"burn_in": 50, "duration": 400, "realizations": 3}
BY_CODON = {"sequences": "genes.fa", "file": "codons.csv", "column": "rate"}


@pytest.fixture
def of(tmp_path, monkeypatch):
    """Make the study of some genes, which are given by name or with their codons."""
    monkeypatch.chdir(tmp_path)

    def made(genes=GENES, rates=RATES, **changes):
        genes = genes if isinstance(genes, dict) else {name: GENES[name] for name in genes}
        return Study.load(genomes.write(tmp_path, genes, rates), SHORT | changes)

    return made


def own_part(dataset, gene):
    one = dataset.sel(gene=gene)
    return one.isel(site=slice(int(one.sites))).load()


def test_each_gene_agrees_with_the_exact_solution_of_its_own_chain(of, run):
    made = of(["g0", "g2", "g4"], particle_size=3, realizations=64, duration=4000, burn_in=200)
    mean, exact = ensemble.average(run(made)), run(made.set(kind="exact", realizations=1))
    for name in ("g0", "g2", "g4"):
        rates = [RATES[codon] for codon in GENES[name]]
        ends = ensemble.Boundary(left_in=entry_rate(name), right_out=rates[-1])
        chain = ensemble.Chain(rates[:-1], boundary=ends, particle_size=3)
        expected, found = (
            ensemble.solve(chain, observables=["current", "profile"]),
            own_part(mean, name),
        )
        np.testing.assert_allclose(own_part(exact, name).profile[0], expected["profile"], 1e-12)
        assert (abs(found.profile - expected["profile"]) < 4 * found.profile_err).all()
        assert abs(found.current - expected["current"]) < 4 * found.current_err
        assert abs(found.current - 1.05 * expected["current"]) > 4 * found.current_err


def test_profiles_end_with_their_genes_and_carry_their_codons(of, run):
    found = run(of(**{"sweep.left_in": [0.2, 0.1]}))
    assert found.profile.dims == ("gene", "left_in", "realization", "site")
    assert found.gene.values.tolist() == [*GENES]
    for name, codons in GENES.items():
        profile = found.profile.sel(gene=name).dropna("site")
        assert profile.codon.values.tolist() == codons and profile.sites == len(codons)
    assert ensemble.average(found.sel(site=slice(700, 710))).current.notnull().all()
    assert ((found.codon == "") == (found.site >= found.sites)).all()


def test_a_gene_has_the_same_bits_whatever_else_is_in_the_file(of, run):
    alone, among = run(of(["g1"])), run(of(["g4", "g3", "g1"]))
    assert_same_bits(own_part(alone, "g1"), own_part(among, "g1"))


def test_genes_with_the_same_sequence_have_independent_noise(of, run):
    twins = run(of({"a": GENES["g0"], "b": GENES["g0"]}, left_in=0.1, realizations=200))
    assert abs(np.corrcoef(twins.current)[0, 1]) < 4 / 200**0.5


def test_a_store_grows_by_genes_and_keeps_those_that_a_file_no_longer_has(of, run, store):
    run(of(["g2", "g0"]), store)
    later = run(of(["g3", "g0", "g1"], realizations=5), store)
    assert later.gene.values.tolist() == ["g3", "g0", "g1"]
    assert_same_bits(later, run(of(["g3", "g0", "g1"], realizations=5)))
    whole = ensemble.open_store(store)
    assert whole.gene.values.tolist() == ["g2", "g0", "g3", "g1"]
    assert ensemble.average(whole)["count"].values.tolist() == [3, 5, 5, 5]
    assert own_part(whole, "g2").codon.values.tolist() == GENES["g2"]
    assert (reader.status(store).done, reader.status(store).cells) == (18, 20)


def test_a_changed_sequence_or_table_is_refused_by_name(of, run, store, tmp_path):
    made = of(["g0", "g2"])
    run(made, store)
    before = files_of(store)
    mutant = {"g0": GENES["g0"], "g2": GENES["g2"][::-1]}
    (tmp_path / "other.csv").write_text(f"gene,alpha\ng0,0.5\ng2,{entry_rate('g2')}\n")
    for changed, words in (
        (made.set({"left_in.file": "other.csv"}), r"left_in has changed for 1 .* g0 \(it was 0"),
        (made.set(left_in=0.1), "left_in: a table by gene in the store, 0.1 now"),
        (of(mutant), r"the sequence has changed for 1 stored gene\(s\): g2"),
        (of(["g0"], RATES | {"AAC": 2}), f"AAC was {RATES['AAC']} and is 2"),
        (of(["g0"], RATES | {"TAA": 2}), "the sequence has changed"),
    ):
        with pytest.raises(InputError, match=words):
            run(changed, store)
    assert files_of(store) == before


def test_skipped_genes_are_recorded_and_can_be_added_once_mended(of, client, run, store):
    broken = {"g0": GENES["g0"], "g2": ["TAG", *GENES["g2"]]}
    with pytest.raises(InputError, match="g2"):
        of(broken)
    with pytest.warns(ensemble.AccuracyWarning) as warned:
        found = ensemble.run(of(broken, **{"p.skip_bad": True}), store, client, progress=False)
    assert "1 bad gene(s) were skipped" in str(warned[0].message)
    assert [*json.loads(found.skipped_genes)] == ["g2"] and [*found.gene.values] == ["g0"]
    assert json.loads(run(of(["g0", "g2"]), store).skipped_genes) == {}


@pytest.mark.slow
def test_a_kill_at_any_write_of_a_growth_loses_nothing(of, run, store, tmp_path):
    first = run(of(["g0"]), store)
    larger = of(["g0", "g1"])
    with snapshots_in(tmp_path / "kills") as snapshots:
        expected = run(larger, store)
    for killed in snapshots[::3]:
        assert_same_bits(own_part(ensemble.open_store(killed), "g0"), own_part(first, "g0"))
        assert_same_bits(run(larger, killed), expected)


def test_damage_to_a_far_site_or_to_the_sequences_is_repaired(of, run, store):
    expected = run(of(), store)
    flip_a_bit(store / "profile/c/0/0/2")
    flip_a_bit(store / "rate-files/gene-sequences/c/0")
    assert reader.status(store).done == 3 * (len(GENES) - 1)
    with pytest.raises(ensemble.RunError, match="damaged"):
        ensemble.open_store(store).codon.load()
    assert_same_bits(run(of(), store), expected)


def test_a_target_is_met_gene_by_gene(of, run):
    made = of(["g0", "g2"], realizations=2000, **{"target.profile": 1e-3})
    mean = ensemble.average(run(made))
    assert (mean["count"] < 2000).all() and mean.profile_err.max() <= 1e-3


def test_options_may_read_the_numbers_of_a_gene(of, run):
    alpha = {"rates.alpha": {"file": "initiation.csv"}, "left_in": "alpha"}
    found = run(of(["g0", "g2"], duration="40 / alpha", **alpha))
    fixed = run(of(["g2"], duration=40 / entry_rate("g2")))
    assert_same_bits(own_part(found, "g2"), own_part(fixed, "g2"))


def test_a_function_measures_each_gene_and_is_checked_again(of, run, store):
    waits = defined("def f(chain): return {'waits': 1 / chain.p}")
    made = of(["g0", "g2"])
    tables = {"rates": made.rates, "boundary": made.boundary}
    for count in (1, 2):
        found = run(Study(kind=waits, realizations=count, **tables), store)
    expected = [1 / RATES[codon] for codon in GENES["g2"][:-1]]
    assert found.waits.sel(gene="g2", realization=1).dropna("bond").values.tolist() == expected
    with pytest.raises(InputError, match="has been edited"):
        run(Study(kind=defined("def f(chain): return {'waits': chain.p}"), **tables), store)


def test_control_variates_use_the_draws_of_each_gene(of, run):
    noisy = {"rates.k": BY_CODON, "p": "(k > 0) * uniform(0.9, 1)", "right_out": 1}
    cells = run(of(["g2", "g4"], kind="exact", realizations=48, **noisy))
    cells = cells[["profile"]].mean("site", keep_attrs=True)
    plain, reduced = (ensemble.average(cells, reduce) for reduce in (False, True))
    assert (reduced.profile_err < 0.5 * plain.profile_err).all()
    assert (abs(reduced.profile - plain.profile) < 3 * plain.profile_err).all()


@pytest.mark.filterwarnings("ignore:.*(Zarr|specification)")
def test_copies_by_xarray_keep_their_genes_and_codons(of, run, store, tmp_path):
    expected = run(of(["g0", "g2", "g4"]), store).sel(gene=["g4", "g0"])
    some = ensemble.open_store(store).sel(gene=["g4", "g0"])
    some.to_zarr(tmp_path / "copy.zarr")
    some.to_netcdf(tmp_path / "copy.nc")
    with xr.open_dataset(tmp_path / "copy.nc") as netcdf:
        for copy in (ensemble.open_store(tmp_path / "copy.zarr"), netcdf):
            assert copy.codon.values.tolist() == expected.codon.values.tolist()
            assert_same_bits(ensemble.average(copy), ensemble.average(expected))


@pytest.fixture(scope="module")
def uneven(tmp_path_factory, client):
    """A store of many short genes and a long one."""
    folder = tmp_path_factory.mktemp("uneven")
    path = genomes.write(folder, genomes.genes_of([4000, *range(10, 137)]))
    made = Study.load(path, {"burn_in": 0, "duration": 30, "realizations": 16})
    with pytest.warns(ensemble.AccuracyWarning):
        return ensemble.run(made, folder / "genome.zarr", client, progress=False), folder


def test_one_long_gene_does_not_make_the_others_long(uneven, monkeypatch):
    cells, folder = uneven
    values = int(cells.sites.sum())
    assert sum(map(len, files_of(folder / "genome.zarr/profile").values())) < 8 * 16 * values
    monkeypatch.setattr(ragged, "_SMALL_BYTES", 0)
    profile = ensemble.average(cells).profile.data
    assert len(pickle.dumps(profile)) < 2 * 8 * values < profile.nbytes / 10


@pytest.mark.parametrize(
    ("analyse", "is_alone"),
    [(ensemble.average, False), (ensemble.average, True), (ensemble.spread, True)],
)
def test_genes_in_blocks_give_what_they_give_all_at_once(uneven, monkeypatch, analyse, is_alone):
    cells = uneven[0].isel(gene=slice(40, None), site=slice(150)).shift(site=7)
    cells = cells.where((cells.realization < 9) | (cells.sites % 3 > 0))
    cells = cells.profile if is_alone else cells
    at_once = analyse(cells)
    monkeypatch.setattr(ragged, "_SMALL_BYTES", 0)
    in_blocks = analyse(cells)
    assert [*in_blocks] == [*at_once]
    xr.testing.assert_allclose(in_blocks, at_once, rtol=1e-12)


@hypothesis.given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 9)), min_size=1, max_size=4))
@hypothesis.settings(max_examples=20)
def test_padding_gives_back_any_blocks(shapes):
    rng = np.random.default_rng(0)
    parts = [rng.choice([np.nan, np.inf, 0.5, 2], (2, *shape)) for shape in shapes]
    wide = [np.pad(p, [(0, 0), (0, 0), (0, 9 - p.shape[2])], constant_values=np.nan) for p in parts]
    expected, blocks = np.concatenate(wide, 1), [padding.without_nan(part, 1) for part in parts]
    found = padding.lazily(blocks, expected.shape, 1, np.array(np.nan))
    np.testing.assert_array_equal(found.compute(scheduler="sync"), expected)
