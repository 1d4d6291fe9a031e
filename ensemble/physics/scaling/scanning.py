"""One pass over each of some rings, which writes out its recurrence and sums up its bonds."""

from typing import Any

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.model import recipes
from ensemble.physics.model.recipes import SOUND, STRETCH, Recipe, Registers
from ensemble.physics.scaling import stretches, summary
from ensemble.physics.scaling.arithmetic import LANES, larger, zeros
from ensemble.physics.scaling.rings import compact_rates
from ensemble.physics.scaling.stretches import STRANDS, Work

COLUMNS = summary.COLUMNS + 2
"""Those of a `Summary`, and then the largest and the mean size of the couplings."""

_NO_RATES = (np.broadcast_to(0.0, 1)[:0],) * 4
_UNITS_TRIED = 6
_PAIRS = 2 * LANES


def scan(rings: Recipe | Chain, bonds: int, arrays: tuple[Floats, ...], table: Floats) -> None:
    """Fill in the first rows of the `arrays`, and of the `table` of `COLUMNS`.

    The arrays are the diagonals and the couplings, and then those of the halved recurrence. Only
    a level ring gets the halved recurrence, and only the other rings get all their diagonals.
    """
    if isinstance(rings, Recipe):
        _scan_all(rings, _NO_RATES, bonds, arrays, table)
    else:
        rates = compact_rates(rings)
        _scan_all(Recipe.of_numbers([rate[0] for rate in rates]), rates, bonds, arrays, table)


@kernel
def _scan_all(recipe: Recipe, rates: Any, bonds: int, arrays: Any, table: Floats) -> None:
    registers, work, unit = recipes.new_registers(recipe, 1), stretches.new_work(), 1.0
    for k in range(4):
        registers.masks[k] |= -(len(rates[k]) > 1)
    for row in range(len(recipe.numbers)):
        recipes.load(recipe, row, registers)
        rows, out = (arrays[0][row], arrays[1][row], arrays[2][row], arrays[3][row]), table[row]
        for _ in range(_UNITS_TRIED):
            out[0] = unit
            _scan(recipe, rates, registers, work, bonds, rows, out)
            unit = summary.fitting_unit_in_kernel(unit, out[3])
            if unit == out[0]:
                break


@tight
def _scan(
    recipe: Recipe, rates: Any, registers: Registers, work: Work, bonds: int, rows: Any, out: Floats
) -> None:
    (d, c, sums, products), unit = rows, simd.splat(out[0], LANES)
    strands, worst, total, first_lower = simd.splat(1.0, STRANDS), zeros(), zeros(), 0.0
    stretches.restart(work, strands)
    simd.store(work.uppers, 0, zeros())
    for first in range(0, bonds, STRETCH):
        count = min(STRETCH, bonds - first)
        if recipes.run(recipe, registers, 0, first, count) != SOUND:
            stretches.suspect(work)
        for k in range(4):
            recipes.copy(registers.values[k], rates[k][first:], count * (len(rates[k]) > 1))
        out_here = d[first if stretches.hops_vary(registers) else 0 :], c[first:]
        stretches.take_stretch(registers, work, count, unit, strands, first == 0, out_here)
        if first == 0:
            out[1], first_lower = d[0], work.lowers[0]
        for l in range(first, first + count, LANES):
            size = abs(simd.load(c, l, LANES))
            worst, total = larger(size, worst), total + size
    c[0] = first_lower * work.uppers[LANES - 1]
    stretches.summarize(work, 1, 0, bonds, out[2:])
    out[-2] = out[-1] = abs(c[0])
    for i in range(LANES):
        out[-2], out[-1] = max(out[-2], simd.lane(worst, i)), out[-1] + simd.lane(total, i)
    out[-1] /= bonds
    if summary.is_level_in_kernel(out[2], out[3]):
        _halve(c, bonds, sums, products)


@tight
def _halve(c: Floats, sites: int, sums: Floats, products: Floats) -> None:
    last = simd.splat(c[sites - 1], LANES)
    for k in range(0, sites // 2, LANES):
        both = simd.load(c, 2 * k, _PAIRS)
        one, other = simd.every_other(both, 0), simd.every_other(both, 1)
        simd.store(sums, k, one + other)
        simd.store(products, k, one * simd.shift_in(last, other))
        last = other
