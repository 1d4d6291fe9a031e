"""The kernels of attempts as a plain loop, which takes all attempts in the order of their times."""

import numba
import numpy as np

from ensemble.physics.monte_carlo.attempts import poisson, uniformization
from ensemble.physics.monte_carlo.attempts.spots import NUMBERS, spots_of
from ensemble.physics.monte_carlo.programs import anchor
from ensemble.physics.streams import GOLDEN, mixed


def split_mix(state, count):
    return mixed(np.arange(1, count + 1, dtype=np.uint64) * GOLDEN + np.uint64(state))


@numba.njit
def _poisson(counter, mean):
    return poisson.poisson(counter, 0, mean)


class Part:
    """The random streams of a block or a cut, and the spot that each of its numbers picks."""

    def __init__(self, spots, number, key):
        self.rate, self.counter = spots.rate[number], np.array([key])
        self.generators = [np.random.SFC64() for _ in range(8)]
        for one, words in zip(
            self.generators, split_mix(self.word(), 32).reshape(4, 8).T, strict=True
        ):
            one.state = one.state | {"state": {"state": words}}
        own = np.arange(spots.edges[number], spots.edges[number + 1])
        shares = np.round(NUMBERS / self.rate / spots.wait[own[:-1]]) if len(own) else []
        self.spots, self.ends = own, np.cumsum(shares)

    def word(self):
        self.counter += GOLDEN
        return int(mixed(self.counter)[0])

    def wait(self):
        return -np.log(((self.word() >> 12) + 0.5) / 2**52) / self.rate if self.rate else np.inf

    def attempts(self, count):
        """Pairs of a spot and a digit."""
        bits = np.array([one.random_raw(-(-count // 16)) for one in self.generators]).T
        for number in np.ascontiguousarray(bits).view(np.uint32).ravel()[:count].tolist():
            digits = (number & 0xFFF) << 40 or self.word() % 2**40
            yield (
                self.spots[self.ends.searchsorted(number >> 12, "right")],
                53 - digits.bit_length(),
            )

    def attempts_in(self, time):
        return self.attempts(_poisson(self.counter, self.rate * time) if self.rate * time else 0)


def attempts_until(spots, waits, stream):
    """For each wait, the attempts that are made in it."""
    parts = [Part(spots, k, key) for k, key in enumerate(split_mix(stream, len(spots.rate)))]
    blocks, cuts = parts[::2], parts[1::2]
    rings, reached, now = [cut.wait() for cut in cuts], [0.0] * len(blocks), 0.0
    longest = uniformization.SLICE_SWEEPS * spots.sites[-1] / spots.rate.sum()

    def advance(block, time):
        yield from blocks[block].attempts_in(time - reached[block])
        reached[block] = time

    for wait in waits:
        found, slices = [], max(int(np.ceil(wait / longest)), 1)
        for _ in range(slices):
            now += wait / slices
            while rings[cut := np.argmin(rings)] < now:
                found += [*advance(cut, rings[cut]), *advance((cut + 1) % len(blocks), rings[cut])]
                found += cuts[cut].attempts(1)
                rings[cut] += cuts[cut].wait()
            found += [attempt for block in range(len(blocks)) for attempt in advance(block, now)]
        yield found


def trajectory(model, clocks, states, times, stream):
    """The states of the sites at each time, and each species' net hops to the right."""
    spots, shape, n = spots_of(clocks), model.shape, [*map(str, states)]
    hops = np.zeros(shape.species, int)
    for attempts in attempts_until(spots, np.diff(times, prepend=0), stream):
        for spot, digit in attempts:
            family = clocks.families[spots.family[spot]]
            place = int(spots.site[spot]) - anchor(family)
            sites = [family.places[place] + k for k in range(family.span)]
            sites = sites if shape.ends else [site % shape.sites for site in sites]
            seen = [n[site] if 0 <= site < shape.sites else "0" for site in sites]
            for move in (
                model.moves[name] for name in family.names.values() if name in model.moves
            ):
                chance = min(move.rate[place % len(move.rate)] * spots.wait[spot], 1 - 2.0**-52)
                fits = all(
                    need in (".", has) for need, has in zip(move.rule.before, seen, strict=True)
                )
                if fits and digit <= 52 and int((1 + chance) * 2**digit) % 2:
                    for k in move.rule.changed:
                        n[sites[k]] = move.rule.after[k]
                    hops += [move.rule.displacement(k + 1) for k in range(shape.species)]
        yield np.array(n, int), hops.copy()
