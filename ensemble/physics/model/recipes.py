"""Arithmetic that makes rates, and a small interpreter that runs it on a stretch of places.

A stretch is so short that all intermediate values stay in the first-level cache. The interpreter
is compiled once, and serves every study. It has only operations that are rounded in one way on
every processor, so its results have the bits that NumPy's would have.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import helper, kernel, tight, tight_call
from ensemble.physics.streams import GOLDEN, fractions

STRETCH = 512
"""How many values a register holds."""

ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, COPY, ABSOLUTE, LEAST, GREATEST = range(9)
LESS, AT_MOST, EQUAL, UNEQUAL, IS_NAN, WHERE, POSITION, UNIFORM, REQUIRE, LISTED = range(9, 19)
"""The operations. Comparisons give 1 or 0, and the last four are described with `Recipe`."""

SOUND = -1

_WIDTH = 16
"""This many values are computed at a time."""
_ROW = STRETCH + _WIDTH
"""The distance between registers. At a power of two, they would compete for the cache."""


class Recipe(NamedTuple):
    """Each of the `steps` is an operation, the register that it writes, and its operands a, b, c.

    `numbers` and `keys` have a row for each realization. A register that no step writes holds one
    of the `numbers`, and the first registers end up with the results. POSITION gives the number of
    the place. UNIFORM gives a + b u, for u from the stream `keys[c]`. REQUIRE copies a, and fails
    where b is 0. LISTED copies the row c of `lists`, which starts at the first place that is asked
    for; a recipe with lists is for one realization.
    """

    steps: Any
    numbers: Floats
    keys: Any
    lists: Floats

    @classmethod
    def of_numbers(cls, numbers: Any) -> "Recipe":
        steps, keys = np.empty((0, 5), np.int64), np.empty((1, 0), np.uint64)
        return cls(steps, np.array([numbers], np.float64), keys, np.empty((0, 0)))

    def of_rows(self, rows: Any) -> "Recipe":
        return self._replace(numbers=self.numbers[rows], keys=self.keys[rows])


class Registers(NamedTuple):
    """The values on a stretch, for `abreast` realizations that take turns along each register.

    Value i of register k is `values[k, i & masks[k]]`. The mask is 0 for a constant, which so takes
    up little of the cache. `offsets` and `counters` are the places and the states of the random
    streams for the first few values.
    """

    values: Floats
    masks: Any
    offsets: Floats
    counters: Any
    abreast: int


def results_of(recipe: Recipe, count: int, places: range) -> tuple[Floats, int]:
    """The first `count` results over (realization, result, place), and `SOUND` or a failed step."""
    results = np.empty((len(recipe.numbers), count, len(places)))
    return results, _fill(recipe, places.start, results)


@kernel
def _fill(recipe: Recipe, start: int, results: Floats) -> int:
    registers, places, failed = new_registers(recipe, 1), results.shape[2], SOUND
    for row in range(len(results)):
        load(recipe, row, registers)
        for first in range(0, places, STRETCH):
            count = min(STRETCH, places - first)
            step = run(recipe, registers, start, first, count)
            failed = step if failed == SOUND else failed
            for k in range(results.shape[1]):
                _read(registers, k, results[row, k, first:], count)
    return failed


@tight
def _read(registers: Registers, k: int, target: Floats, count: int) -> None:
    if registers.masks[k]:
        copy(target, registers.values[k], count)
    else:
        for i in range(np.uint64(count)):
            target[i] = registers.values[k, 0]


@tight
def copy(target: Floats, source: Floats, count: int) -> None:
    for i in range(np.uint64(count)):
        target[i] = source[i]


@helper
def aligned_rows(count: int, length: int) -> Floats:
    """An uninitialised table that starts on a cache line."""
    room = np.empty(count * length + 8)
    skipped = np.int64(-room.ctypes.data % np.uint64(64)) // 8
    return room[skipped : skipped + count * length].reshape(count, length)


@helper
def new_registers(recipe: Recipe, abreast: int) -> Registers:
    count = recipe.numbers.shape[1]
    masks, offsets = np.empty(count, np.int64), np.empty(_WIDTH)
    for k in range(count):
        masks[k] = 0
    for n in range(len(recipe.steps)):
        masks[recipe.steps[n, 1]] = -1
    for i in range(_WIDTH):
        offsets[i] = i // abreast
    counters = np.empty((recipe.keys.shape[1], _WIDTH), np.uint64)
    return Registers(aligned_rows(count, _ROW), masks, offsets, counters, abreast)


@tight_call
def load(recipe: Recipe, first_row: int, registers: Registers) -> None:
    """Set the registers up for the realizations from `first_row`. The last one fills any gap."""
    for i in range(_WIDTH):
        row = min(first_row + (i & (registers.abreast - 1)), len(recipe.numbers) - 1)
        for k in range(len(registers.values)):
            registers.values[k, i] = recipe.numbers[row, k]
        for k in range(len(registers.counters)):
            ahead = np.uint64(registers.offsets[i]) * GOLDEN
            registers.counters[k, i] = recipe.keys[row, k] + ahead


@tight
def _truth(condition: Any) -> Any:
    return simd.where(condition, simd.splat(1.0, _WIDTH), 0.0)


@tight
def _rare(operation: int, x: Any, y: Any, z: Any) -> Any:
    """The operations that most studies do without. NaN is handled as NumPy handles it."""
    is_nan = ~(x == x)
    if operation == DIVIDE:
        return x / y
    if operation == NEGATE:
        return -x
    if operation == ABSOLUTE:
        return abs(x)
    if operation == LEAST:
        return simd.where((x < y) | is_nan, x, y)
    if operation == GREATEST:
        return simd.where((x > y) | is_nan, x, y)
    if operation == LESS:
        return _truth(x < y)
    if operation == AT_MOST:
        return _truth(x <= y)
    if operation == EQUAL:
        return _truth(x == y)
    if operation == UNEQUAL:
        return 1.0 - _truth(x == y)
    if operation == IS_NAN:
        return _truth(is_nan)
    if operation == WHERE:
        return simd.where(x == 0.0, z, y)
    return x


@tight
def _apply(operation: int, step: Any, registers: Registers, place: int, size: int) -> None:
    """One step on `size` values. Each constant `operation` is compiled to a loop of its own."""
    values, masks, offsets, counters, abreast = registers
    to, a, b, c = step[1], step[2], step[3], 0 if operation == UNIFORM else step[4]
    a_mask, b_mask, c_mask, places = masks[a], masks[b], masks[c], _WIDTH // abreast
    counter = simd.splat(np.uint64(place) * GOLDEN, _WIDTH)
    if operation == UNIFORM:
        counter += simd.load(counters, step[4] * _WIDTH, _WIDTH)
    for i in range(0, size, _WIDTH):
        x = simd.load(values, a * _ROW + (i & a_mask), _WIDTH)
        y = simd.load(values, b * _ROW + (i & b_mask), _WIDTH)
        if operation == UNIFORM:
            value = x + y * fractions(counter)
        elif operation == ADD:
            value = x + y
        elif operation == SUBTRACT:
            value = x - y
        elif operation == MULTIPLY:
            value = x * y
        elif operation == POSITION:
            value = simd.load(offsets, 0, _WIDTH) + place
        else:
            value = _rare(operation, x, y, simd.load(values, c * _ROW + (i & c_mask), _WIDTH))
        simd.store(values, to * _ROW + i, value)
        counter, place = counter + np.uint64(places) * GOLDEN, place + places


@tight
def _has_zero(values: Floats, count: int) -> bool:
    found = False
    for i in range(np.uint64(count)):
        found |= values[i] == 0
    return found


@tight_call
def run(recipe: Recipe, registers: Registers, start: int, first: int, count: int) -> int:
    """Run the steps on `count` places from `start + first`. Returns `SOUND` or the failed step."""
    place, size = start + first, count * registers.abreast
    for n in range(len(recipe.steps)):
        step = recipe.steps[n]
        operation, b = step[0], step[3]
        if operation == UNIFORM:
            _apply(UNIFORM, step, registers, place, size)
        elif operation == ADD:
            _apply(ADD, step, registers, place, size)
        elif operation == SUBTRACT:
            _apply(SUBTRACT, step, registers, place, size)
        elif operation == MULTIPLY:
            _apply(MULTIPLY, step, registers, place, size)
        elif operation == LISTED:
            copy(registers.values[step[1]], recipe.lists[step[4], first:], count)
        elif operation == REQUIRE and _has_zero(
            registers.values[b], size if registers.masks[b] else registers.abreast
        ):
            return n
        else:
            _apply(operation, step, registers, place, size)
    return SOUND
