"""Cells whose times were cut short by a ceiling. A study with a higher one computes them again."""

import functools
import itertools
import math

import numpy as np

from ensemble.engine.store.tiles import Tiles
from ensemble.physics.monte_carlo.measuring.checks import CEILING
from ensemble.physics.monte_carlo.measuring.schedule import Window
from ensemble.study.kinds.simulation import Simulation
from ensemble.study.record.specification import Specification


def erase_cut_cells(tiles: Tiles, study: Specification) -> int:
    """Erase the study's cells that have met a lower ceiling than its own, and count them."""
    layout, count = tiles.layout, 0
    if CEILING not in study.variables:
        return 0
    asked, length = layout.asked(study), layout.tile_length
    numbers = range(math.ceil(study.realizations / length))
    for region, tile in itertools.product(layout.regions(), numbers):
        if not (is_asked := layout.in_region(asked, region)).any():
            continue
        met, realizations = tiles.values(CEILING, region, tile), tile * length + np.arange(length)
        if (met == 1).any():
            # Format 3 has a flag here. The time that has met the ceiling is equal to it.
            times = [tiles.values(n, region, tile) for n in Window._fields if n in study.variables]
            met = np.where(met == 1, np.max(times, axis=0), met)
        is_cut = (met > 0) & is_asked[:, None] & (realizations < study.realizations)
        for k in np.flatnonzero(is_cut.any(axis=1)):
            point, _ = layout.values_at(region, np.array([k]))
            kind, some = study.kind_at(point), np.flatnonzero(is_cut[k])
            assert isinstance(kind, Simulation)
            chain_of = functools.partial(study.model.chain, point)
            ceilings = kind.ceilings(chain_of, int(point["sites"]), realizations[some].tolist())
            is_cut[k, some] = met[k, some] < ceilings
        if is_cut.any():
            tiles.erase(region, tile, is_cut)
            count += int(is_cut.sum())
    return count
