"""Made-up genomes, as the three files that a user would have."""

import itertools

import numpy as np

STOPS = ("TAA", "TAG", "TGA")
SENSE = [c for c in map("".join, itertools.product("ACGT", repeat=3)) if c not in STOPS]
RATES = dict(zip(SENSE, np.random.default_rng(0).uniform(1, 15, 61).round(2).tolist(), strict=True))

STUDY = """kind = "simulation"
realizations = 16
particle_size = 9
[rates]
p = { sequences = "genes.fa", file = "codons.csv", column = "rate" }
[boundary]
left_in = { file = "initiation.csv", column = "alpha" }
[options]
observables = ["current", "profile"]
burn_in = 5000
duration = 25000
"""


def natural_lengths(count):
    """From 30 to 5,000 codons with a median of 330, in no order."""
    rng = np.random.default_rng(count)
    lengths = np.clip(np.round(330 * np.exp(0.8 * rng.standard_normal(count))), 30, 5000)
    lengths[:2] = 30, 5000
    return rng.permutation(lengths).astype(int).tolist()


def genes_of(lengths, prefix="g"):
    """The codons of genes that are called g0, g1 and so on, without their stop codons."""
    return {
        f"{prefix}{k}": np.random.default_rng([k, length]).choice(SENSE, length).tolist()
        for k, length in enumerate(lengths)
    }


def entry_rate(name):
    return round(np.random.default_rng([*name.encode()]).uniform(0.02, 0.25), 4)


def write(folder, genes, rates=RATES, study=STUDY):
    """Write the files, and return the path of the study."""
    folder.mkdir(exist_ok=True)
    records = (f">{name} made up\n{''.join(codons)}TAA\n" for name, codons in genes.items())
    (folder / "genes.fa").write_text("".join(records))
    rows = (f"{codon},{rate}\n" for codon, rate in rates.items())
    (folder / "codons.csv").write_text("codon,rate\n" + "".join(rows))
    rows = (f"{name},{entry_rate(name)}\n" for name in sorted(genes))
    (folder / "initiation.csv").write_text("gene,alpha\n" + "".join(rows))
    (folder / "genome.toml").write_text(study)
    return folder / "genome.toml"
