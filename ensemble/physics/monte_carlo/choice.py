"""Which sampler takes a cell. The estimate of its cost, its pilot and its run all ask here.

The answer never depends on which other cells are wanted, so neither does the cell's result.
"""

import functools

from ensemble.physics.model.moves import directions
from ensemble.physics.model.rules import ANY
from ensemble.physics.monte_carlo import groups
from ensemble.physics.monte_carlo.attempts.clocks import clocks_of
from ensemble.physics.monte_carlo.attempts.sampler import Attempts
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.events.sampler import EVENT_NANOSECONDS, Events
from ensemble.physics.monte_carlo.families import Family, families_of
from ensemble.physics.monte_carlo.passage.sampler import Passage
from ensemble.physics.monte_carlo.sampler import Sampler
from ensemble.physics.monte_carlo.shared.sampler import Shared

# These are costs in nanoseconds.
_ALONE = 1.65
_IN_COMPANY = 0.55
"""An attempt for one cell, if it goes abreast of a few others or shares its clocks with many."""
_HANDLING = 1e5
"""A realization takes about this long to draw and to store, so less than this is no cost."""

_PACEMAKERS = 8


def choose(cell: Cell) -> Sampler:
    return cell.point.once(("sampler", cell.protocol.timing, _kin(cell)), lambda: _chosen(cell))


def _kin(cell: Cell) -> tuple[int, int]:
    """The cells of a point that agree in this have the same sampler."""
    return cell.sample, cell.realization // groups.SIZE * cell.point.shares_clocks


def _chosen(cell: Cell) -> Sampler:
    point, protocol = cell.point, cell.protocol
    # A member of a group is not drawn unless that is needed, since its tables draw it again.
    if point.shares_clocks or directions(cell.model):
        passage = point.once(("passage", protocol.timing), lambda: _passage(cell))
        if passage and passage.direction in directions(cell.model):
            return passage
    if point.shares_clocks:
        members = groups.members(cell.realization)
        if shared := point.once(("shared", members), lambda: _shared(cell, members)):
            return shared
    clocks, pace, share = clocks_of(cell.model, cell.pace), cell.pace, _share_in_use(cell)
    if EVENT_NANOSECONDS * pace.activity * share <= _IN_COMPANY * clocks.attempts:
        return Events.of(clocks.shape, pace.activity, share)
    return Attempts.of(clocks, pace, protocol)


def _passage(cell: Cell) -> Passage | None:
    """Passage times, unless the run is short against the time that a particle takes to pass.

    Realization 0 decides that for all. A few others help to set the cadence, since a defect in the
    first would make checkpoints too rare.
    """
    first, protocol = Cell(cell.point, 0, cell.protocol, cell.seed), cell.protocol
    if not directions(first.model):
        return None
    pace, passage = first.pace, functools.partial(Passage.of, first)
    rival = min(_ALONE * pace.fastest, EVENT_NANOSECONDS * pace.activity * _share_in_use(first))
    rival *= first.model.shape.sites * protocol.end
    if not is_quicker(passage(()), rival):
        return None
    others = cell.point.valid(range(1, _PACEMAKERS if cell.point.is_random else 1))
    return passage(model for _, model in others)


def is_quicker(passage: Passage, rival_nanoseconds: float) -> bool:
    return passage.nanoseconds <= rival_nanoseconds + _HANDLING


def _shared(cell: Cell, members: range) -> Shared | None:
    """Shared clocks, unless they would not fit in memory, or the members' rates are too unlike."""
    if not Shared.fits(cell):
        return None
    shared = Shared.of(cell, members)
    pace = shared.clocks.pace
    rival = min(2 * _ALONE * pace.fastest, EVENT_NANOSECONDS * pace.activity)
    return shared if _IN_COMPANY * shared.clocks.mean <= rival else None


def _share_in_use(cell: Cell) -> float:
    """A guess at the share of the chain on which anything can happen during the run.

    Where empty sites stay empty unless a particle is near, the particles set that. Particles that
    multiply may fill the chain or die out, which the rates do not tell. The guess that they stay
    few is then the safer one, since events cost little more than a plain loop even if they do not.
    """
    model, protocol = cell.model, cell.protocol
    is_filled, multiplies, entries = _ways_to_gain(families_of(model))
    if is_filled or (multiplies and protocol.measurement.is_steady):
        return 1.0
    entering = sum(model.rate(name)[0] for name in entries)
    particles = max(cell.point.start.particles + entering * protocol.end / 2, 1)
    return min(2 * particles / model.shape.sites, 1.0)


@functools.lru_cache(64)
def _ways_to_gain(families: tuple[Family, ...]) -> tuple[bool, bool, list[str]]:
    """Whether the bulk can gain particles where it is empty, or at all; and the ends' ways in."""
    rules = {f.names[column]: rule for f in families for column, rule in f.rules.items()}
    gains = {name: r for name, r in rules.items() if r.after.count("0") < r.before.count("0")}
    in_bulk = [rule for rule in gains.values() if not rule.side]
    is_filled = any(not rule.before.strip("0" + ANY) for rule in in_bulk)
    return is_filled, bool(in_bulk), [name for name, rule in gains.items() if rule.side]
