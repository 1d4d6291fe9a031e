"""Small chains with rules drawn at random, and with particles of a random size."""

import numpy as np

from ensemble import Boundary, Chain
from ensemble.physics.chain import MONOMERS, RATES
from ensemble.physics.model.initial import Filling


def _rule(rng, species, longest):
    before = rng.integers(species + 1, size=rng.integers(1, longest + 1)).astype(str)
    is_free = rng.random(len(before)) < 0.2
    # Half of the rules only rearrange their sites, and so carry a current.
    after = before.copy()
    shuffled = rng.permutation(before[~is_free])
    after[~is_free] = (
        shuffled if rng.random() < 0.5 else rng.integers(species + 1, size=len(shuffled))
    )
    before[is_free] = after[is_free] = "."
    if (before == after).all():
        return _rule(rng, species, longest)
    return f"{''.join(before)} -> {''.join(after)}"


def with_rules(seed, factor=1.0, mixing=0.0, sites=None):
    """A chain, by default of at most 128 states, and its start. `factor` multiplies its rules.

    At the rate `mixing`, every site goes round all its states, so that the chain relaxes quickly.
    """
    rng = np.random.default_rng(seed)
    species, is_open = 1 + seed % 3, bool(seed // 3 % 2)
    drawn = int(rng.integers(2, (7, 4, 3)[species - 1] + 1))
    sites = sites or drawn
    rules = {f"{k} -> {(k + 1) % (species + 1)}": mixing for k in range(species + 1)}
    for text in (_rule(rng, species, min(sites, 5)) for _ in range(rng.integers(2, 12))):
        places = sites - is_open * (len(text.split()[0]) - 1)
        rate = factor * rng.uniform(0.3, 2, places if rng.random() < 0.6 else ())
        rules[text] = rate * (rng.random(rate.shape) < 0.9) + rules.get(text, 0)
    for side in ("left", "right") * is_open:
        texts = [_rule(rng, species, min(sites, 3)) for _ in range(rng.integers(3))]
        rules[side] = {text: factor * rng.uniform(0.1, 2) for text in texts}
    numbers = rng.multinomial(sites, np.ones(species + 1) / (species + 1))[1:]
    initial = Filling(tuple(numbers / sites)) if rng.random() < 0.6 else rng.random(sites)
    return Chain(sites=sites, rules=rules), initial


def with_large_particles(seed, factor=1.0):
    """A chain whose particles hop both ways, and may adsorb; and its start."""
    rng = np.random.default_rng(seed)
    size, is_open, has_monomers = int(rng.integers(2, 5)), seed % 2, seed // 2 % 2
    sites = int(rng.integers(2 if is_open else size, 12))
    p, q = rng.uniform(0.5, 2, (2, sites - is_open))
    on_sites = rng.uniform(0.2, 1, (2, sites)) * has_monomers
    ends = Boundary(*rng.uniform(0.3, 2, 4)) if is_open else None
    more = {"adsorption": on_sites[0], "desorption": on_sites[1], "particle_size": size}
    chain = Chain(factor * p, q, boundary=ends, **more)
    return chain, Filling(rng.integers(min(1, sites // size), sites // size + 1) / sites)


def scaled(chain, factor):
    """The chain with all its rates times a factor."""

    def times(given):
        return (
            {k: times(v) for k, v in given.items()} if isinstance(given, dict) else factor * given
        )

    rates = times({name: getattr(chain, name) for name in (*RATES, *MONOMERS)})
    ends = chain.boundary and Boundary(**times(vars(chain.boundary)))
    return Chain(
        **rates, boundary=ends, rules=times(chain.rules), particle_size=chain.particle_size
    )
