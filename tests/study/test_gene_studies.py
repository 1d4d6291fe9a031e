"""What a study with sequences means, and what it refuses."""

import pickle

import numpy as np
import pytest

import ensemble
from ensemble import InputError, Study
from tests import genomes
from tests.genomes import RATES, entry_rate

GENES = genomes.genes_of([12, 5, 9])
BY_CODON = {"sequences": "genes.fa", "file": "codons.csv", "column": "rate"}
BY_GENE = {"file": "initiation.csv", "column": "alpha"}


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Study.load(genomes.write(tmp_path, GENES)).set(particle_size=3)


def rates_of(name):
    return np.array([RATES[codon] for codon in GENES[name]])


def test_a_gene_has_a_site_for_each_codon_and_leaves_at_the_rate_of_the_last(made):
    for name in GENES:
        chain = pickle.loads(pickle.dumps(made)).chain(gene=name)
        assert [*chain.p, chain.boundary.right_out] == rates_of(name).tolist()
        assert (chain.boundary.left_in, chain.particle_size) == (entry_rate(name), 3)
    assert made.set(right_out=0.5).chain(gene="g0").boundary.right_out == 0.5
    assert pickle.loads(pickle.dumps(made)) == made != made.set(left_in=0.1)


def test_a_stop_codon_is_a_site_if_the_table_lists_it(made, tmp_path):
    chain = Study.load(genomes.write(tmp_path, GENES, RATES | {"TAA": 0.7})).chain(gene="g1")
    assert (chain.p.tolist(), chain.boundary.right_out) == (rates_of("g1").tolist(), 0.7)


def test_the_tables_may_feed_helpers_monomers_and_rules(made):
    changes = {"rates.dwell": BY_CODON, "rates.alpha": BY_GENE, "p": "1 / dwell"}
    chain = made.set(changes, left_in="2 * alpha", desorption=BY_CODON).chain(gene="g2")
    assert [*chain.p, chain.boundary.right_out] == (1 / rates_of("g2")).tolist()
    assert chain.desorption.tolist() == rates_of("g2").tolist()
    assert chain.boundary.left_in == 2 * entry_rate("g2")
    rules = {"10 -> 01": BY_CODON, "left": {"0 -> 1": BY_GENE}, "right": {"1 -> 0": 1}}
    chain = Study(kind="exact", rules=rules).chain(gene="g2")
    assert chain.p.tolist() == rates_of("g2")[:-1].tolist()
    assert chain.boundary.left_in == entry_rate("g2")


def test_each_gene_has_disorder_of_its_own(made):
    noisy = made.set({"rates.k": BY_CODON, "p": "k * uniform(0.5, 1)"})
    one, other = (noisy.chain(gene=n).p[:4] / rates_of(n)[:4] for n in ("g0", "g1"))
    assert (one != other).all() and (noisy.chain(1, gene="g0").p != noisy.chain(gene="g0").p).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sites": 12}, "each gene has one for each of its codons"),
        ({"sweep.sites": [5, 12]}, "each gene has one for each of its codons"),
        ({"sweep.codon": [1, 2], "left_in": "codon"}, "a study of genes uses that name"),
        ({"boundary": {}}, "the genes have no entry rate"),
        ({"left_in": BY_CODON}, "a rate at an end is one number"),
        ({"p": 1}, "if another rate has sequences"),
        ({"p": {"sequences": "genes.fa"}}, "need a table of codons"),
        ({"p.skipbad": True}, "did you mean 'skip_bad'"),
        ({"q": [0.1] * 4}, "has 4 values"),
    ],
)
def test_what_a_study_of_genes_cannot_have(made, changes, words):
    with pytest.raises(InputError, match=words):
        made.set(changes)


def test_a_chain_is_asked_for_by_the_name_of_its_gene(made, tmp_path):
    with pytest.raises(InputError, match="say which, as gene='g0'"):
        made.chain()
    with pytest.raises(InputError, match=r"there is no gene 'G1'; did you mean 'g1'"):
        made.chain(gene="G1")
    many = Study.load(genomes.write(tmp_path, genomes.genes_of([5] * 100)))
    with pytest.raises(InputError, match=r"choose from g0, g1, g2 and 97 more$"):
        many.chain(gene="unheard")


def test_a_bad_rate_names_its_gene_before_any_work(made, store):
    with pytest.raises(InputError, match=r"left_in is -.*at gene = g2"):
        ensemble.run(made.set({"rates.alpha": BY_GENE, "left_in": "alpha - 0.1"}), store)
    assert not store.exists()
