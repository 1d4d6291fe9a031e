"""Sequences, codon tables and tables by gene, as people save them, and the genes they rule out."""

import gzip
import io
import json
import pickle
import tarfile
import textwrap

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.study.genes.fasta import CODONS, Sequences
from ensemble.study.genes.genome import assemble
from ensemble.study.genes.tables import STOPS, CodonTable, GeneTable
from ensemble.study.rate_files.source import anchor
from ensemble.study.schema import limits

GENES = ">a first\nATGAAACCCTAA\n>b\nATGCCC\n>c\nATGAAAAAATGA\n"
RATES = {"AAA": 1.5, "ATG": 0.25, "CCC": 4.0}
TABLE = "codon,rate\nATG,0.25\nAAA,1.5\nCCC,4\n"
ENTRY = {"a": 0.5, "b": 0.25, "c": 2.0}
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("genes"))


class Folder:
    """Reads each text from a file of its own kind."""

    def __init__(self, path):
        self.path = path

    def file(self, name, content):
        (self.path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path / name

    def sequences(self, content=GENES):
        return Sequences(self.file("genes.fa", content))

    def by_codon(self, content=TABLE, column=None, genes=GENES, name="codons.csv", **options):
        return CodonTable(self.sequences(genes), self.file(name, content), column, **options)

    def by_gene(self, content, column=None, genes=GENES):
        return GeneTable(self.file("entry.csv", content), column, self.sequences(genes))


def refusal(read, *arguments, **options):
    with pytest.raises(InputError) as caught:
        read(*arguments, **options)
    return str(caught.value)


def spelled(sequences):
    return {name: [CODONS[k] for k in codons] for name, codons in sequences.codons.items()}


def tarred(text):
    archive, member = io.BytesIO(), tarfile.TarInfo("genes.fa")
    member.size = len(text)
    with tarfile.open(fileobj=archive, mode="w:gz") as file:
        file.addfile(member, io.BytesIO(text.encode()))
    return archive.getvalue()


@settings(max_examples=50)
@given(
    genes=st.dictionaries(
        st.text("abXY019|._-", min_size=1, max_size=6),
        st.lists(st.sampled_from(CODONS), min_size=1, max_size=12),
        min_size=1,
        max_size=4,
    ),
    width=st.integers(1, 40),
    case=st.sampled_from([str.upper, str.lower, str.title]),
    fourth_base=st.sampled_from("TU"),
    header=st.sampled_from([">{}", "> {}", " >{}\tµ", ">{} 5'->3'; [gene=PEP1]"]),
    between=st.sampled_from(["\n", " \t\n", "\n\n", "\n; a > remark\n"]),
    ends=st.tuples(st.sampled_from(["", "\n", ";made by hand\n"]), st.sampled_from(["", "\n\n"])),
    line_end=LINE_ENDS,
    encoding=ENCODINGS,
    members=st.integers(0, 3),
)
def test_every_spelling_of_a_fasta_file_gives_the_same_codons(
    folder, genes, width, case, fourth_base, header, between, ends, line_end, encoding, members
):
    lines = []
    for name, codons in genes.items():
        letters = case("".join(codons).replace("T", fourth_base))
        lines += [header.format(name), *textwrap.wrap(letters, width)]
    raw = between.join(lines).join(ends).replace("\n", line_end).encode(encoding)
    if members:
        # bgzip writes many members, and an empty one at the end.
        size = len(raw) // members + 1
        raw = b"".join(gzip.compress(raw[k * size : (k + 1) * size]) for k in range(members + 1))
    found = folder.sequences(raw)
    assert list(spelled(found).items()) == list(genes.items())
    assert found == folder.sequences("".join(f">{n}\n{''.join(c)}\n" for n, c in genes.items()))


def test_codons_are_numbered_alphabetically(folder):
    assert list(CODONS) == sorted(set(CODONS))
    assert folder.sequences(">a\nAAAAACTTT").codons["a"].tolist() == [0, 1, 63]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_malformed_gene_is_named_with_its_place(folder, line_end):
    text = (
        ";remark\n>short\nATGA\n>odd\nATGAAA\n;remark\n\nCC CAnG\n>twice\nATGAAA\n>empty\n\n"
        ">good\nATGCCC\n>twice again\nATGAAA\n>joined\nATGTAA>next\nATGTAA\n"
    )
    found = folder.sequences(text.replace("\n", line_end))
    assert spelled(found) == {"good": ["ATG", "CCC"]}
    assert found.faults == {
        "short": "its length of 4 is no multiple of three (header in line 2)",
        "odd": "it has the unknown letter 'n' in line 8, at nucleotide 10 in codon 3"
        " (counting from 0)",
        "twice": "its name is repeated, in lines 9 and 15",
        "empty": "it has no sequence below its header in line 11",
        "joined": "it has the unknown letter '>' in line 18, at nucleotide 6 in codon 2"
        " (counting from 0); a header must begin on a new line",
    }


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "it is empty"),
        ("\n;remark\n", "it is empty"),
        (">a\nMKLVEFFAEDQPI*\n>b\nmsteeplqkf\n", "it holds proteins"),
        ("@read\nATG\n+\n>II\n", "FASTQ"),
        ("LOCUS       X 6 bp\nORIGIN\n 1 atgtaa\n//\n", "GenBank"),
        ("\nmy genes\n>a\nATGAAA\n", "line 2, 'my genes', stands before the first header"),
        ("ATGAAA\n", "no line begins with '>'"),
        (">a\nATGAAA\n> \nATGAAA\n", "the header in line 3 has no name"),
        (gzip.compress(GENES.encode())[:-12], "cut short"),
        (gzip.compress(GENES.encode())[:-8] + b"12345678", "damaged"),
        (b"PK\x03\x04", "archive"),
        (tarred(GENES), "archive"),
        (GENES * 9 + "\0", "zero bytes"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_file_that_holds_no_genes_is_refused(folder, content, words):
    message = refusal(folder.sequences, content)
    assert message.startswith("genes.fa: ")
    assert words in message


def test_the_unpacked_size_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(limits, "RATE_FILE_BYTES", 1000)
    assert "unpacked" in refusal(folder.sequences, gzip.compress(b">a\n" + b"A" * 3000))


def test_sequences_travel_with_about_a_byte_for_each_codon(folder):
    found = folder.sequences("".join(f">g{k}\n{'ATG' * 300}\n" for k in range(100)))
    expected = spelled(found)
    packed = pickle.dumps(found)
    assert len(packed) < 1.1 * 300 * 100
    assert spelled(pickle.loads(packed)) == expected
    assert pickle.loads(packed) == found


@pytest.mark.parametrize("other", [GENES.replace(">b", ">B"), GENES.replace("CCC", "CCG", 1)])
def test_other_names_or_letters_make_other_sequences(folder, other):
    assert folder.sequences(other) != folder.sequences()


@st.composite
def tables(draw, noun, labels):
    """A table as bytes, the way to ask for its column, and the values that it holds."""
    values = {label: draw(st.integers(1, 9999)) / 100 for label in labels}
    between = draw(st.sampled_from([",", ", ", ";", "\t", " | ", "   "]))
    mark = "." if "," in between else draw(st.sampled_from(".,"))
    quote = draw(st.sampled_from(["", '"']))
    extras = draw(st.lists(st.sampled_from(["aa", "count"]), unique=True))
    order = draw(st.permutations([noun, "rate", *extras]))
    rows = [
        {noun: quote + label + quote, "rate": f"{value:.2f}".replace(".", mark)}
        | {"aa": ("Ala", "Cys", "Thr")[k % 3], "count": str(17 * k % 11 + 20)}
        for k, (label, value) in enumerate(values.items())
    ]
    rows += [{noun: "Total", "rate": "100", "aa": "all", "count": "99"}] * draw(st.booleans())
    header = between.join(quote + name + quote for name in order)
    title = draw(st.sampled_from(["", "Rates at 30 °C\n\n", "# by hand, in 2024\n"]))
    lines = [title + draw(st.sampled_from(["", "# "])) + header]
    lines += [between.join(row[name] for name in order) for row in rows]
    ways = ["rate", "Rate", order.index("rate"), *[None] * ("count" not in extras)]
    text = "\n".join(lines).replace("\n", draw(LINE_ENDS))
    return text.encode(draw(ENCODINGS)), draw(st.sampled_from(ways)), values


@settings(max_examples=50)
@given(
    st.lists(st.sampled_from(CODONS), min_size=1, max_size=8, unique=True),
    st.sampled_from([str.upper, str.lower]),
    st.sampled_from("TU"),
    st.data(),
)
def test_every_spelling_of_a_codon_table_gives_the_same_values(folder, codons, case, base, data):
    labels = [case(codon.replace("T", base)) for codon in codons]
    raw, column, values = data.draw(tables("codon", labels))
    assert folder.by_codon(raw, column).values == dict(zip(codons, values.values(), strict=True))


@settings(max_examples=50)
@given(st.permutations(["YAL001C", "thrA", "NM_01.2", "007", "1e3", "b-2"]), st.data())
def test_every_spelling_of_a_gene_table_gives_the_same_values(folder, names, data):
    raw, column, values = data.draw(tables("gene", names))
    known = data.draw(st.lists(st.sampled_from(names), min_size=1, unique=True))
    genes = "".join(f">{name}\nATGAAA\n" for name in known)
    assert folder.by_gene(raw, column, genes).values == values


FRAME = pd.DataFrame({"codon": list(RATES), "rate": list(RATES.values())})


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("ATG 0.25\nAAA\t1.5\nCCC  4\n", None),
        ("ATG\t0,25\nAAA\t1,5\nCCC\t4\n", 1),
        (FRAME.to_csv(), None),
        (FRAME.set_index("codon").rename_axis(None).to_csv(sep="\t"), "rate"),
        (pd.Series(RATES).to_csv(), None),
        (FRAME.to_string(), "rate"),
        ('"codon" "rate"\n"1" "ATG" 0.25\n"2" "AAA" 1.5\n"3" "CCC" 4\n', None),
        ('"n"\t"rate"\n"ATG"\t7\t0.25\n"AAA"\t8\t1.5\n"CCC"\t2\t4\n', "rate"),
        ('"codon"\t"n"\t"rate"\n"ATG"\t"ATG"\t7\t.25\n"AAA"\t"AAA"\t8\t1.5\n"CCC"\t"CCC"\t2\t4', 3),
        ('"rate"\t"n"\t"sd"\n"ATG"\t0.25\t7\t\n"AAA"\t1.5\t8\t\n"CCC"\t4\t2\t1\n', "rate"),
        ("rate\nATG\t0.25\nAAA\t1.5\nCCC\t4\n", "rate"),
        ("codon\t\trate\tn\nATG\t0.25\t7\nAAA\t1.5\t8\nCCC\t4\t2\n", "rate"),
        ("anticodon,codon,rate\nCAU,AUG,0.25\nUUU,AAA,1.5\nGGG,CCC,4\n", None),
        ("Kodon,tRNA,rate\nAUG,CAU,0.25\nAAA,UUU,1.5\nCCC,GGG,4\n", None),
        ("ATG,AUG,0.25\nAAA,AAA,1.5\nCCC,CCC,4\n", None),
        ("Kodon,2,1\nATG,7,0.25\nAAA,8,1.5\nCCC,2,4\n", "1"),
        ("codon,rate\nATG,0.25,start\nAAA,1.5,slow\nCCC,4,fast\n", "rate"),
        ("codon,n,rate,sd\nATG,1,0.25,\nAAA,,1.5,\nCCC,3,4,0.1\n", "rate"),
        ("codon,rate (1/s)\nATG,0.25\nAAA,1.5\nCCC,4\nAAA,1.50\nmean,1.9\n", "rate"),
        ("ATG is the start codon\nATG 0.25\nAAA 1.5\nCCC 4\nTAA\n", None),
        ("codon,rate\nTAA,\nTAG,NA\nATG,0.25\nAAA,1.5\nCCC,4\nTGA,-\n#GGG,2\n", None),
        ("| codon | rate |\n|---|---|\n| ATG | 0.25 |\n| AAA | 1.5 |\n| CCC | 4 |\n", "rate"),
    ],
)
def test_codon_tables_as_programs_and_people_write_them(folder, text, column):
    assert folder.by_codon(text, column).values == RATES


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("", None, "it is empty"),
        (GENES, None, "it is a FASTA file"),
        (b"PK\x03\x04", None, "save the table as CSV"),
        ("Ala,1\nCys,2\n", None, "none of its columns holds codons"),
        ("ATG,AAA,CCC\n1,2,3\n", None, "give each codon a row"),
        ("ATG,CAT,1\nAAA,TTT,2\n", None, "columns 0 and 1 (counting from 0) could each hold"),
        ("UUU 17.6 UCU 15.2\nUUC 20.3 UCC 17.7\n", 1, "columns 0 and 2"),
        ("anticodon,rate\nCAT,1\nTTT,2\n", None, "seems to hold anticodons"),
        (TABLE + "aug,0.3\n", None, "ATG needs one value, but it is listed with 0.25 in line 2"),
        (TABLE + "GGG,\n", None, "GGG needs one value, but line 5 has nothing"),
        ("GGG,1.5x\nATG,1\nAAA,2\n", None, "line 1 has '1.5x'"),
        (TABLE + "GGG,1,5\n", None, "line 5 has 3 cells"),
        (TABLE + "GGG,1e999\n", None, "finite number"),
        ("codon,rate\nATG,0,25\nAAA,1,5\n", "rate", "has 2 names, but there are 3 columns"),
        ("codon,rate\nATG,0,25\nAAA,1,5\n", 1, "has 2 names, but there are 3 columns"),
        ("a\tb\tnote\nATG\t1\t2\tx\nAAA\t3\t4\ty\n", "b", "has 3 names, but there are 4"),
        ("codon,time, ms,rate,n\nATG,1,2,3\nAAA,4,5,6\n", "rate", "no row has so many cells"),
        ("aa codon rate\nAla GCT 1\n    GCC 2\nCys TGT 3\n", "rate", "line 3 has 2 cells"),
        ("codon,a,b\nATG,1,2\ncodon,b,a\nAAA,3,4\n", "a", "line 3 is a second header"),
        ("ATG\t1,250\nAAA\t2,500\n", None, "could be 1.250 or 1250"),
        ("ATG;1,5\nAAA;2.5\n", None, "use one decimal mark"),
        ("codon,rate,n\nATG,1,2\n", None, "say which has the rates"),
        ("codon,n,rate\nATG,1,\nAAA,2,NA\n", "rate", "no values in column 2 'rate'"),
        (TABLE, "rates", "did you mean 'rate'?"),
        (TABLE, "codon", "holds the codons"),
    ],
)
def test_an_unclear_codon_table_is_refused(folder, text, column, words):
    message = refusal(folder.by_codon, text, column)
    assert message.startswith("codons.csv: ")
    assert words in message


@pytest.mark.parametrize("option", [{"stops": "TAA"}, {"stops": ["TA"]}, {"skip_bad": "no"}])
def test_a_wrong_option_is_refused(folder, option):
    assert refusal(folder.by_codon, **option).startswith(f"{next(iter(option))} must be")


def test_a_codon_table_gives_each_site_the_value_of_its_codon(folder):
    table = pickle.loads(pickle.dumps(folder.by_codon()))
    assert table.on_bonds(3, 0, 0, {"gene": "a", "sites": 3.0}.get).tolist() == [0.25, 1.5, 4]
    assert "3 codons from codons.csv, column 1 'rate'" in table.account


def test_the_account_tells_of_a_mistyped_codon(folder):
    account = folder.by_codon(TABLE + "TAAA,2\nTotal,7.75\n").account
    assert account.endswith("passed over as no codon: 'TAAA' in line 5")


def test_a_codon_table_is_made_again_from_its_table(folder):
    assert list(folder.by_codon().table()) == ["sequences", "file"]
    table = folder.by_codon(column="rate", skip_bad=True, stops=["uag", "TAA"])
    assert table.stops == ("TAA", "TAG")
    assert CodonTable(**table.table()) == table != folder.by_codon()


def test_a_store_continues_while_its_codons_keep_their_values(folder):
    stored = json.loads(json.dumps(folder.by_codon().describe()))
    assert stored == {"sequences": "genes.fa", "file": "codons.csv", "codons": RATES}
    assert folder.by_codon(TABLE + "GGG,2\n", name="more.csv").continues(stored)
    assert not folder.by_codon(TABLE.replace("1.5", "1.6")).continues(stored)
    assert not folder.by_codon(TABLE.replace("AAA", "GGG")).continues(stored)
    assert not any(map(folder.by_codon().continues, [1.5, [1.5], {"file": "codons.csv"}]))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("a,0.5\nb,0.25\nc,2\n", None),
        ("gene,alpha\nx,NA\ny,<0.1\na,0.5\nb,0.25\nc,2\nz,oops\nsum,2.75\n", "alpha"),
        ("partner,id,alpha\nb,a,0.5\nx,b,0.25\na,c,2\n", None),
        ("Measured 30 C\n# gene alpha sd\na 0.5 1\nb 0.25 1\nc 2 1\n", "alpha"),
        ("ORF,2,1\na,7,0.5\nb,8,0.25\nc,9,2\n", "1"),
        ('"name"\t"n"\t"alpha"\n"a"\t"X"\t7\t0.5\n"b"\t"Y"\t7\t0.25\n"c"\t"Z"\t7\t2\n', "alpha"),
    ],
)
def test_gene_tables_as_programs_and_people_write_them(folder, text, column):
    assert folder.by_gene(text, column).values == ENTRY


def test_an_index_is_not_taken_for_genes_whose_names_are_numbers(folder):
    genes = "".join(f">{k}\nATGAAA\n" for k in range(4))
    text = pd.DataFrame({"gene": [3, 9, 1], "alpha": [0.5, 0.25, 2.0]}).to_csv()
    assert folder.by_gene(text, None, genes).values == {"3": 0.5, "9": 0.25, "1": 2.0}
    assert "could each hold the genes" in refusal(folder.by_gene, "0,1,0.5\n1,0,0.7\n", 2, genes)


@pytest.mark.parametrize(
    ("label", "words"),
    [("yal1.2", "letter case"), ("YAL1", "version suffix"), ("TFC3", "such as 'YAL1.2'")],
)
def test_a_table_that_names_no_gene_is_refused_with_a_hint(folder, label, words):
    assert words in refusal(folder.by_gene, f"gene,alpha\n{label},1\n", None, ">YAL1.2\nATGAAA\n")


def test_a_final_stop_is_a_site_only_if_the_table_lists_it(folder):
    assert assemble({"rates.p": folder.by_codon()}, {}).sites == {"a": 3, "b": 2, "c": 3}
    listing = folder.by_codon(TABLE + "TAA,9\n", name="stops.csv")
    assert assemble({"rates.p": listing}, {}).sites == {"a": 4, "b": 2, "c": 3}
    message = refusal(assemble, {"rates.p": listing, "rates.q": folder.by_codon()}, {})
    assert "a: it has TAA at codon 3 (counting from 0), which codons.csv lacks" in message
    assert "all must list it" in message


def test_another_genetic_code_has_other_stops(folder):
    text, genes = TABLE + "TGA,2\n", ">a\nATGTGAAAATAA\n"
    message = refusal(assemble, {"rates.p": folder.by_codon(text, genes=genes)}, {})
    assert "the stop TGA inside, at codon 1" in message
    table = folder.by_codon(text, genes=genes, stops=["TAA", "TAG"])
    assert assemble({"rates.p": table}, {}).sites == {"a": 3}


def test_codon_tables_must_agree_on_sequences_and_stops(folder):
    first = {"rates.p": folder.by_codon()}
    other_genes, other_stops = folder.by_codon(genes=">a\nATGAAA"), folder.by_codon(stops=[])
    assert "different sequences" in refusal(assemble, first | {"rates.q": other_genes}, {})
    assert "the same `stops`" in refusal(assemble, first | {"rates.q": other_stops}, {})


def test_faults_are_reported_together_or_skipped(folder):
    genes = GENES + ">d\nATGAAA\n>tiny\nATGTAA\n>rare\nATGGGG\n"
    genes += "".join(f">cut{k}\nATGA\n" for k in range(300))
    entry = {"boundary.left_in": folder.by_gene("a,1\nb,NA\nc,1\nc,2\n", genes=genes)}
    message = refusal(assemble, {"rates.p": folder.by_codon(genes=genes)}, entry)
    assert len(message.splitlines()) < 20
    for words in (
        "305 of the 306 genes in genes.fa",
        "300 with a length that is no multiple of three",
        "and 295 more",
        "3 with no value in entry.csv (boundary.left_in)",
        "line 2 has 'NA'",
        "listed with 1.0 in line 3 and with 2.0 in line 4",
        "no row has its name",
        "tiny: it has one site",
        "rare: it has GGG at codon 1",
        "--set rates.p.skip_bad=true",
    ):
        assert words in message
    genome = assemble({"rates.p": folder.by_codon(genes=genes, skip_bad=True)}, entry)
    assert genome.sites == {"a": 3}
    assert list(genome.skipped)[:6] == ["b", "c", "d", "tiny", "rare", "cut0"]


@pytest.mark.parametrize("genes", [">a\nATGA\n", ">a\nTAA\n", ">a\n"])
def test_skipping_must_leave_a_gene(folder, genes):
    table = folder.by_codon(genes=genes, skip_bad=True)
    assert "No gene is left" in refusal(assemble, {"rates.p": table}, {})


@settings(max_examples=30)
@given(
    st.lists(st.lists(st.sampled_from([*RATES] * 3 + ["GGG", *STOPS]), max_size=5), max_size=8),
    st.sets(st.sampled_from(STOPS)),
)
def test_the_good_genes_are_those_that_a_plain_loop_finds(folder, genes, listed):
    genes, known, expected = [["ATG", "AAA"], *genes], RATES | dict.fromkeys(listed, 7.0), {}
    for k, codons in enumerate(genes):
        sites = codons[:-1] if set(codons[-1:]) <= set(STOPS) - listed else codons
        if len(sites) > 1 and set(sites) <= set(known) and not set(codons[:-1]) & set(STOPS):
            expected[f"g{k}"] = [known[codon] for codon in sites]
    fasta = "".join(f">g{k}\n{''.join(codons)}\n" for k, codons in enumerate(genes))
    text = "".join(f"{codon},{value}\n" for codon, value in sorted(known.items()))
    table = folder.by_codon(text, genes=fasta, skip_bad=True)
    genome = assemble({"rates.p": table}, {})
    assert list(genome.sites) == list(expected)
    assert len(genome.skipped) == len(genes) - len(expected)
    for name, sites in genome.sites.items():
        found = table.on_bonds(sites, 0, 0, {"gene": name, "sites": sites}.get)
        assert np.array_equal(found, expected[name])


def test_files_are_found_beside_the_study(tmp_path):
    rate, entry = {"sequences": "genes.fa", "file": "codons.csv"}, {"file": "entry.csv"}
    anchor({"rates": {"p": rate}, "rules": {"left": {"0 -> 1": entry}}}, tmp_path)
    assert rate == {"sequences": str(tmp_path / "genes.fa"), "file": str(tmp_path / "codons.csv")}
    assert entry == {"file": str(tmp_path / "entry.csv")}
