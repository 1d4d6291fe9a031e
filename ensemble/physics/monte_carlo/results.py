"""All results of some cells: their times, their runs, and what follows from those."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.model.derived_observables import covered
from ensemble.physics.monte_carlo.auto.choosing import choose_times, with_times
from ensemble.physics.monte_carlo.auto.wish import Wish
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.measuring import repeated
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.physics.monte_carlo.simulation import simulate
from ensemble.physics.monte_carlo.transit import passage_times
from ensemble.physics.streams import key


def results_of(
    cells: Sequence[Cell],
    wishes: Sequence[Wish],
    wanted: Sequence[str],
    checkpoint: Checkpoint,
    runs_twice: bool = False,
) -> Arrays:
    """What `simulate` gives, the times that were chosen, and the derived observables `wanted`.

    If it `runs_twice`, the covariances of the profile come too.
    """
    chosen: Arrays = {}
    if wishes[0].is_auto and cells[0].protocol.measurement.is_steady:
        checkpoint.depends_on("ceilings", lambda: [wish.max_time or 0 for wish in wishes])
        choosing = functools.partial(choose_times, cells, wishes, checkpoint)
        cells = with_times(cells, chosen := checkpoint.once("pilots", choosing, 0, 0))
    shape, share = cells[0].point.start.shape, 0.5 if runs_twice else 1.0
    found = chosen | checkpoint.once("run", lambda: simulate(cells, checkpoint), 0, share)
    if runs_twice:
        again = [dataclasses.replace(cell, seed=key(cell.seed, "second run")) for cell in cells]
        second = checkpoint.once("second run", lambda: simulate(again, checkpoint), share, 1)
        found |= repeated.covariances(found, second["profile"], not shape.ends)
    if "coverage" in wanted:
        shapes = [cell.point.start.shape for cell in cells]
        for prefix in (prefix for prefix in ("", NOISE) if prefix + "profile" in found):
            found[prefix + "coverage"] = np.array(
                [*map(covered, shapes, found[prefix + "profile"])]
            )
    if "passage_time" in wanted:
        is_relaxed = found.get(UNRELAXED, np.zeros(len(cells))) == 0
        found |= passage_times(cells, found, is_relaxed.tolist(), checkpoint)
    return found
