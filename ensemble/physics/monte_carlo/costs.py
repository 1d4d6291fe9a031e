"""The memory and the time that a simulation takes, and how many lanes that leaves room for."""

from ensemble.physics.monte_carlo.attempts.clocks import NANOSECONDS
from ensemble.physics.monte_carlo.attempts.sliced import ROW_BYTES
from ensemble.physics.monte_carlo.attempts.uniformization import FRAMES
from ensemble.physics.monte_carlo.measuring.checks import BYTES_PER_LANE
from ensemble.physics.monte_carlo.measuring.counting import LANES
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


def memory(
    protocol: Protocol, sites: int, lanes: int, varying: int | None, on_sites: int = 0
) -> int:
    """Peak bytes for the results of `lanes` realizations, and for simulating them.

    They run together if `varying`, the number of rates that need a table over bonds, is given.
    `on_sites` is the number of monomer rates that need a table over sites.
    """
    snapshots = len(protocol.times) * protocol.wants("profile_t")
    states = 3 + FRAMES + protocol.origins_kept + 2 * snapshots
    per_site = lanes * (24 * protocol.wants("profile") + 16 * snapshots)
    per_site += (32 + 8 * on_sites) * max(lanes, 16) * (sites <= KEPT_SITES)
    if varying is None:
        per_site += 100 + states + 50 * on_sites
    else:
        per_site += 120 + 8 * states + LANES * protocol.wants("profile")
        per_site += ROW_BYTES * bool(varying) + 6 * varying * lanes
        per_site += (ROW_BYTES + 50 + 12 * lanes) * bool(on_sites)
    listed = len(protocol.times) * (1 + protocol.wants("transport_t")) + len(protocol.lags)
    listed += protocol.wants("pair") * protocol.measurement.max_distance
    return sites * per_site + LANES * (32 * listed + BYTES_PER_LANE) + _STOPS_BYTES


def may_share(protocol: Protocol, sites: int) -> bool:
    return memory(protocol, sites, FEWEST_LANES, 4) <= _LIMIT


def lanes_at_once(protocol: Protocol, sites: int, varying: int | None, on_sites: int) -> int:
    """How many realizations of a group make one step of work."""
    if varying is None:
        # Realizations that run alone still come several to a step, and share one look at the
        # group's first members.
        return FEWEST_LANES if may_share(protocol, sites) else 1
    lanes = LANES
    while lanes > FEWEST_LANES and memory(protocol, sites, lanes, varying, on_sites) > _BUDGET:
        lanes //= 2
    return lanes


def seconds(protocol: Protocol, sites: int, lanes: int, method: Method, steps: float) -> float:
    """A rough time for `lanes` realizations, at `steps` attempts or events a site and unit time."""
    extras = 3 * protocol.wants("profile") + len(protocol.lags[:4])
    extras += protocol.wants("pair") * protocol.measurement.max_distance
    if method is Method.SLICED:
        passes, step = 1, 6e-9 if sites < 10**4 else 2e-8
    else:
        passes, step = lanes, 1e-9 * NANOSECONDS[method]
    sweep = 2e-7 + sites * (step + 3e-10 * extras)
    return lanes * (1e-4 + 5e-8 * sites) + passes * (2e-3 + protocol.end * steps * sweep)


def of_passage(protocol: Protocol, sites: int, nanoseconds: float) -> tuple[int, float, int]:
    """The lanes, seconds and bytes of one step by passage times, at this cost for each lane.

    Long runs take one bundle at a time, so that few realizations can still use several cores.
    """

    def needed(lanes: int) -> int:
        return memory(protocol, sites, lanes, 0) + sites * (400 + 8 * lanes) + 32 * RECORD_WORDS

    each, lanes = 1e-4 + 1e-9 * nanoseconds, LANES
    while lanes > WIDTH and (lanes * each > _STEP_SECONDS or needed(lanes) > _BUDGET):
        lanes //= 2
    return lanes, 2e-3 + lanes * each, needed(LANES if needed(LANES) <= _BUDGET else lanes)
