"""Attempts on single sites, mixed in among the attempts on a block's bonds.

A block's clock includes those of its sites. Every attempt is first prepared as one on a bond, and
then a random few are turned into attempts on a site. So the kernels pay nothing without monomers,
and little while they are rare.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.jit import tight, tight_call
from ensemble.physics.monte_carlo.blocks import Blocks, blocks_between
from ensemble.physics.monte_carlo.moves import Shape
from ensemble.physics.monte_carlo.picks import Batch


class Monomers(NamedTuple):
    """Block b has the sites from edges[b] up to edges[b + 1].

    The number of its attempts on bonds between two on sites is geometric: the whole part of an
    exponential number of mean `gap[b]`. `alias` is as in `Blocks`, or empty if the sites are alike.
    """

    edges: Any
    gap: Floats
    alias: Any


def add_to_blocks(blocks: Blocks, clock: Floats, shape: Shape) -> Monomers:
    """Add the sites' clocks to `blocks.rate`, and raise `clock` in place to those really used."""
    edges = np.append(np.maximum(blocks.first - shape.ends, 0), shape.sites)
    if len(clock) == 1:
        rate, alias = clock * np.diff(edges), np.zeros((0, 2), np.uint32)
    else:
        sites = blocks_between(edges[:-1], edges[1:], np.zeros(0), clock)
        rate, alias = sites.rate, sites.alias
        even = np.flatnonzero(np.repeat(sites.is_even, np.diff(edges)))
        alias[even, 1] = even
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gap = np.where(rate > 0, 1 / np.log1p(rate / blocks.rate), np.inf)
    blocks.rate[:] += rate
    return Monomers(edges, gap, alias)


@tight
def pick_sites(m: Monomers, block: int, count: int, rng: Any, batch: Batch) -> None:
    """Choose which of `count` attempts are on sites, and on which."""
    if m.gap[block] < np.inf:
        first, stop = m.edges[block], m.edges[block + 1]
        batch.singles[0] = _pick(first, stop, m.gap[block], m.alias, count, rng, batch.single)


@tight_call
def _pick(first: int, stop: int, gap: float, alias: Any, count: int, rng: Any, out: Any) -> int:
    k, found = np.floor(gap * rng.standard_exponential()), 0
    while k < count:
        # The whole part picks the site, and the fraction decides whether it stays.
        pick = rng.random() * (stop - first)
        site = first + int(pick)
        if len(alias) and (pick - int(pick)) * 2.0**32 >= alias[site, 0]:
            site = alias[site, 1]
        out[found, 0], out[found, 1] = int(k), site
        k, found = k + 1 + np.floor(gap * rng.standard_exponential()), found + 1
    return found


@tight
def redirect(batch: Batch, first_row: int, rows: int, stride: int, has_digits: bool) -> None:
    """Point the chosen attempts at their sites, and at the sites' rows at the end of a table.

    A row has `stride` elements. If the batch `has_digits`, its `number` points into the table too.
    """
    for found in range(batch.singles[0]):
        k, site = batch.single[found, 0], batch.single[found, 1]
        row = min(first_row + site, rows - 1) * stride
        if has_digits:
            batch.number[k] += row - batch.row[k]
        batch.left[k], batch.right[k], batch.row[k] = site, site, row
