"""The memory and the time that a simulation takes, and how many lanes that leaves room for."""

from typing import NamedTuple

from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.attempts.clocks import NANOSECONDS
from ensemble.physics.monte_carlo.attempts.sliced import ROW_BYTES
from ensemble.physics.monte_carlo.attempts.uniformization import FRAMES
from ensemble.physics.monte_carlo.families import COLUMNS, families_of, only_flips
from ensemble.physics.monte_carlo.measuring.checks import BYTES_PER_LANE
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.crossings import BYTES_PER_BOND
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.methods import Method
from ensemble.physics.monte_carlo.passage.plan import RECORD_WORDS
from ensemble.physics.monte_carlo.passage.waits import WIDTH

KEPT_SITES = 30_000
"""Up to this length, a group's chains are kept rather than drawn again."""
FEWEST_LANES = 8

_BUDGET = 1.75e9
_LIMIT = 2.2e9
"""If even the fewest lanes could need more bytes than this, each realization runs alone."""
_STOPS_BYTES = 10**7
_STEP_SECONDS = 0.1


class Load(NamedTuple):
    """What decides the cost of a chain, beside its pace.

    It has `arrays` rates that differ from place to place. Of its families in the bulk, all but one
    are `listed`, and `tabled` of those need a table over their places.
    """

    sites: int
    species: int = 1
    arrays: int = COLUMNS
    listed: int = 0
    tabled: int = 0
    only_flips: bool = True

    @classmethod
    def of(cls, model: MoveList) -> "Load":
        families, shape = families_of(model), model.shape
        in_bulk = [family for family in families if not family.is_at_end]
        in_bulk.sort(key=lambda family: -max(rate[0] for rate in family.rates(model)))
        tabled = sum(max(map(len, family.rates(model))) > 1 for family in in_bulk[1:])
        arrays = max(sum(len(move.rate) > 1 for move in model), COLUMNS)
        flips = only_flips(families, shape)
        return cls(shape.sites, shape.species, arrays, len(in_bulk[1:]), tabled, flips)


def memory(protocol: Protocol, load: Load, lanes: int, varying: int | None) -> int:
    """Peak bytes for the results of `lanes` realizations, and for simulating them.

    They run together if `varying`, the number of the row's columns that need a table over its
    places, is given.
    """
    snapshots = len(protocol.times) * protocol.wants("profile_t")
    states = (3 + FRAMES + protocol.origins_kept + 2 * snapshots) * load.species
    states += protocol.frames(load.sites)
    of_bonds = 48 * protocol.wants("bond_current") + 16 * protocol.wants("crossings_t")
    per_site = lanes * (24 * protocol.wants("profile") + 16 * snapshots + of_bonds) * load.species
    per_site += 40 * bool(protocol.measurement.functions)
    per_site += 8 * load.arrays * max(lanes, 16) * (load.sites <= KEPT_SITES)
    per_site += 16 * (load.arrays - COLUMNS) + 80 * load.listed
    if varying is None:
        per_site += 100 + states + 50 * load.tabled
    else:
        per_site += 120 + 8 * states + LANES * protocol.wants("profile") * load.species
        per_site += 2 * BYTES_PER_BOND * protocol.wants("bond_current") * load.species
        per_site += ROW_BYTES * bool(varying) + 6 * varying * lanes
        per_site += (ROW_BYTES + 50 + 6 * (2 if load.only_flips else COLUMNS) * lanes) * load.tabled
    values = len(protocol.times) * (
        1 + protocol.wants("transport_t") + protocol.wants("crossings_t")
    )
    values += len(protocol.lags) + protocol.frames(load.sites) // 4
    values += protocol.wants("pair") * protocol.measurement.max_distance
    per_species = LANES * (32 * values + BYTES_PER_LANE)
    return load.sites * per_site + load.species * per_species + _STOPS_BYTES


def may_share(protocol: Protocol, load: Load) -> bool:
    return memory(protocol, load, FEWEST_LANES, COLUMNS) <= _LIMIT


def lanes_at_once(protocol: Protocol, load: Load, varying: int | None) -> int:
    """How many realizations of a group make one step of work."""
    if varying is None:
        # Realizations that run alone still come several to a step, and share one look at the
        # group's first members.
        return FEWEST_LANES if may_share(protocol, load) else 1
    lanes = LANES
    while lanes > FEWEST_LANES and memory(protocol, load, lanes, varying) > _BUDGET:
        lanes //= 2
    return lanes


def seconds(protocol: Protocol, load: Load, lanes: int, method: Method, steps: float) -> float:
    """A rough time for `lanes` realizations, at `steps` attempts or events a site and unit time."""
    extras = 3 * protocol.wants("profile") + len(protocol.lags[:4])
    extras += 10 * (protocol.wants("bond_current") + len(protocol.measurement.functions))
    extras += protocol.wants("pair") * protocol.measurement.max_distance
    if method is Method.SLICED:
        passes, step = 1, 6e-9 if load.sites < 10**4 else 2e-8
    else:
        passes, step = lanes, 1e-9 * NANOSECONDS[method]
    step *= 1 if load.only_flips else 1 + load.species
    sweep = 2e-7 + load.sites * (step + 3e-10 * extras * load.species)
    return lanes * (1e-4 + 5e-8 * load.sites) + passes * (2e-3 + protocol.end * steps * sweep)


def of_passage(protocol: Protocol, sites: int, nanoseconds: float) -> tuple[int, float, int]:
    """The lanes, seconds and bytes of one step by passage times, at this cost for each lane.

    Long runs take one bundle at a time, so that few realizations can still use several cores.
    """

    def needed(lanes: int) -> int:
        return (
            memory(protocol, Load(sites), lanes, 0) + sites * (400 + 8 * lanes) + 32 * RECORD_WORDS
        )

    each, lanes = 1e-4 + 1e-9 * nanoseconds, LANES
    while lanes > WIDTH and (lanes * each > _STEP_SECONDS or needed(lanes) > _BUDGET):
        lanes //= 2
    return lanes, 2e-3 + lanes * each, needed(LANES if needed(LANES) <= _BUDGET else lanes)
