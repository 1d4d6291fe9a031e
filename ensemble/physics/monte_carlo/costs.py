"""The memory and the time that a simulation takes, as far as that is the same for all kernels."""

from collections.abc import Callable
from typing import NamedTuple

from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.attempts.uniformization import FRAMES
from ensemble.physics.monte_carlo.cells import KEPT_SITES
from ensemble.physics.monte_carlo.families import COLUMNS, families_of, only_flips
from ensemble.physics.monte_carlo.measuring.checks import BYTES_PER_LANE
from ensemble.physics.monte_carlo.measuring.counter import BYTES_PER_BOND
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Protocol

BATCH_CELLS = 4 * LANES
"""The most cells whose sums are held at a time."""
BUDGET = 1.75e9
"""Fewer lanes are used if more would need more bytes than this."""

_STOPS_BYTES = 10**7


class Company(NamedTuple):
    """What it costs to take up to `most` points abreast, which have the same `key`.

    A realization of them takes so many `seconds`, and `seconds_each` more for every point. In the
    same way they need more bytes of `memory` than one point alone.
    """

    key: int
    most: int
    seconds: float
    seconds_each: float
    memory: int
    memory_each: int


class Effort(NamedTuple):
    """The `seconds` and the bytes of `memory` that `lanes` realizations of one point take.

    Fewer than that many are not much cheaper.
    """

    seconds: float
    memory: int
    lanes: int = 1
    company: Company | None = None


class Load(NamedTuple):
    """What decides the cost of a chain, beside its pace.

    It has `varying` rates that differ from place to place. Of its families in the bulk, all but one
    are `listed`, and `tabled` of those need a table over their places.
    """

    sites: int
    species: int = 1
    varying: int = 0
    listed: int = 0
    tabled: int = 0
    only_flips: bool = True

    @classmethod
    def of(cls, model: MoveList) -> "Load":
        families, shape = families_of(model), model.shape
        in_bulk = [family for family in families if not family.is_at_end]
        in_bulk.sort(key=lambda family: -max(rate[0] for rate in family.rates(model)))
        tabled = sum(max(map(len, family.rates(model))) > 1 for family in in_bulk[1:])
        varying, flips = sum(len(move.rate) > 1 for move in model), only_flips(families, shape)
        return cls(shape.sites, shape.species, varying, len(in_bulk[1:]), tabled, flips)


def memory(protocol: Protocol, load: Load, lanes: int, is_alone: bool) -> int:
    """Peak bytes for the chains, the states and the results of some cells, and for lean tables."""
    snapshots, arrays = (
        len(protocol.times) * protocol.wants("profile_t"),
        max(load.varying, COLUMNS),
    )
    states = (3 + FRAMES + protocol.origins_kept + 2 * snapshots) * load.species
    states += protocol.frames(load.sites)
    of_bonds = 48 * protocol.wants("bond_current") + 16 * protocol.wants("crossings_t")
    of_means = (24 * protocol.wants("profile") + of_bonds) * (1 + protocol.keeps_noise)
    per_site = lanes * (of_means + 12 * snapshots) * load.species
    per_site += 40 * bool(protocol.measurement.functions)
    per_site += 8 * arrays * max(lanes, 16) * (load.sites <= KEPT_SITES)
    per_site += 16 * (arrays - COLUMNS) + 80 * load.listed
    if is_alone:
        per_site += 100 + states + 50 * load.tabled
    else:
        per_site += 120 + 8 * states + LANES * protocol.wants("profile") * load.species
        per_site += 2 * BYTES_PER_BOND * protocol.wants("bond_current") * load.species
    values = len(protocol.times) * (
        1 + protocol.wants("transport_t") + protocol.wants("crossings_t")
    )
    values += len(protocol.lags) + protocol.frames(load.sites) // 4
    values += protocol.wants("pair") * protocol.measurement.max_distance
    per_species = LANES * (32 * values + BYTES_PER_LANE)
    return load.sites * per_site + load.species * per_species + _STOPS_BYTES


def most_lanes(needed: Callable[[int], int], fewest: int) -> int:
    """The most lanes, as a power of two, that need no more bytes than the `BUDGET`."""
    lanes = LANES
    while lanes > fewest and needed(lanes) > BUDGET:
        lanes //= 2
    return lanes


def of_cell(load: Load) -> float:
    """The seconds that it takes to draw a cell's chain and to turn its sums into results."""
    return 1e-4 + 3e-8 * load.sites


def of_pass(protocol: Protocol, load: Load, steps: float, nanoseconds: float) -> float:
    """Rough seconds for one pass, at `steps` attempts or events a site and unit of time."""
    extras = 3 * protocol.wants("profile") + len(protocol.lags[:4])
    extras += 10 * (protocol.wants("bond_current", "firings") + len(protocol.measurement.functions))
    extras += protocol.wants("pair") * protocol.measurement.max_distance
    sweep = 1e-7 + 1e-9 * load.sites * (nanoseconds + 0.3 * extras * load.species)
    return 4e-4 + protocol.end * steps * sweep
