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

STRETCH = 256

ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, COPY, ABSOLUTE, LEAST, GREATEST = range(9)
LESS, AT_MOST, EQUAL, UNEQUAL, IS_NAN, WHERE, POSITION, UNIFORM, REQUIRE, LISTED = range(9, 19)
"""The operations. Comparisons give 1 or 0, and the last four are described with `Recipe`."""

SOUND = -1

_WIDTH = 16
"""This many places share one choice of the operation."""
_OFFSETS = np.arange(STRETCH, dtype=np.float64)
_COUNTERS = np.arange(STRETCH, dtype=np.uint64) * GOLDEN


class Recipe(NamedTuple):
    """Each of the `steps` is an operation, the register that it writes, and its operands a, b, c.

    A register has a value for each place of a stretch, and starts with one of the `numbers`. The
    first registers end up with the results. POSITION gives the number of the place. UNIFORM gives
    a + b u, for u from the stream `keys[c]`. REQUIRE copies a, and fails where b is 0. LISTED
    copies the row c of `lists`, which starts at the first place that is asked for.
    """

    steps: Any
    numbers: Floats
    keys: Any
    lists: Floats

    @classmethod
    def of_numbers(cls, numbers: Any) -> "Recipe":
        steps, keys = np.empty((0, 5), np.int64), np.empty(0, np.uint64)
        return cls(steps, np.array(numbers, np.float64), keys, np.empty((0, 0)))


def results_of(recipe: Recipe, count: int, places: range) -> tuple[Floats, int]:
    """The first `count` results over these places, and `SOUND` or the step that failed."""
    results = np.empty((count, len(places)))
    return results, _fill(recipe, places.start, results)


@kernel
def _fill(recipe: Recipe, start: int, results: Floats) -> int:
    registers, places = new_registers(recipe), results.shape[1]
    for first in range(0, places, STRETCH):
        count = min(STRETCH, places - first)
        failed = run(recipe, registers, start, first, count)
        if failed != SOUND:
            return failed
        for k in range(len(results)):
            _copy(results[k, first:], registers[k], count)
    return SOUND


@tight
def _copy(target: Floats, source: Floats, count: int) -> None:
    for i in range(np.uint64(count)):
        target[i] = source[i]


@helper
def new_registers(recipe: Recipe) -> Floats:
    room = np.empty(len(recipe.numbers) * STRETCH + 8)
    skipped = np.int64(-room.ctypes.data % np.uint64(64)) // 8
    registers = room[skipped : skipped + len(room) - 8]
    for k in range(len(recipe.numbers)):
        for i in range(0, STRETCH, _WIDTH):
            simd.store(registers, k * STRETCH + i, simd.splat(recipe.numbers[k], _WIDTH))
    return registers.reshape(-1, STRETCH)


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


@tight_call
def run(recipe: Recipe, registers: Floats, start: int, first: int, count: int) -> int:
    """Run the steps on `count` places from `start + first`. Returns `SOUND` or the failed step."""
    steps, place = recipe.steps, start + first
    for n in range(len(steps)):
        operation, c = steps[n, 0], steps[n, 4]
        to, a, b = steps[n, 1] * STRETCH, steps[n, 2] * STRETCH, steps[n, 3] * STRETCH
        if operation == LISTED:
            _copy(registers[steps[n, 1]], recipe.lists[c, first:], count)
            continue
        for i in range(count if operation == REQUIRE else 0):
            if registers[steps[n, 3], i] == 0:
                return n
        counter = recipe.keys[c] + np.uint64(place) * GOLDEN if operation == UNIFORM else GOLDEN
        for i in range(0, count, _WIDTH):
            x, y = simd.load(registers, a + i, _WIDTH), simd.load(registers, b + i, _WIDTH)
            if operation == UNIFORM:
                value = x + y * fractions(simd.load(_COUNTERS, i, _WIDTH) + counter)
            elif operation == ADD:
                value = x + y
            elif operation == SUBTRACT:
                value = x - y
            elif operation == MULTIPLY:
                value = x * y
            elif operation == POSITION:
                value = simd.load(_OFFSETS, i, _WIDTH) + place
            else:
                value = _rare(operation, x, y, simd.load(registers, c * STRETCH + i, _WIDTH))
            simd.store(registers, to + i, value)
    return SOUND
