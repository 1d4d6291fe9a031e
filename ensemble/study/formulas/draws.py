"""The distributions of disorder, each made from a keyed stream of uniform numbers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import kernel
from ensemble.physics.streams import key, uniforms


@dataclasses.dataclass(frozen=True)
class Stream:
    """The uniform numbers of one draw, on a range of bonds."""

    key: int
    bonds: range
    is_ring: bool = False

    def uniforms(self, low: float = 0.0, high: float = 1.0) -> Any:
        return uniforms(self.key, self.bonds.start, len(self.bonds), low, high)

    def normals(self) -> Any:
        from scipy.special import ndtri

        return ndtri(self.uniforms())

    def require(self, condition: Any, message: str) -> None:
        if not (condition.all() if condition.ndim else condition):
            raise InputError(message)


def stream_key(seed: int, realization: int, name: str, number: int) -> int:
    """The key of the draw that has this number in the expression for `name`."""
    return key(seed, realization, name, number)


def stream_of(
    seed: int, realization: int, name: str, number: int, bonds: range, is_ring: bool = False
) -> Stream:
    return Stream(stream_key(seed, realization, name, number), bonds, is_ring)


def _uniform(stream: Stream, low: Any, high: Any) -> Any:
    stream.require(low <= high, "uniform(low, high) needs low <= high")
    if low.ndim or high.ndim:
        return low + (high - low) * stream.uniforms()
    return stream.uniforms(low, high)


def _normal(stream: Stream, mean: Any, sd: Any) -> Any:
    stream.require(sd >= 0, "normal(mean, sd) needs sd >= 0")
    return mean + sd * stream.normals()


def _lognormal(stream: Stream, mu: Any, sigma: Any) -> Any:
    stream.require(sigma >= 0, "lognormal(mu, sigma) needs sigma >= 0")
    return np.exp(mu + sigma * stream.normals())


def _beta(stream: Stream, a: Any, b: Any) -> Any:
    from scipy.special import betaincinv

    stream.require((a > 0) & (b > 0), "beta(a, b) needs a > 0 and b > 0")
    return betaincinv(a, b, stream.uniforms())


def _binary(stream: Stream, a: Any, b: Any, chance: Any) -> Any:
    stream.require(
        (chance >= 0) & (chance <= 1), "binary(a, b, probability_of_b) needs one in [0, 1]"
    )
    return np.where(stream.uniforms() > 1 - chance, b, a)


def correlated(stream: Stream, length: Any) -> Floats:
    """A Gaussian Markov chain along the bonds, of which the stream must cover all.

    Each value is a sum of the normal numbers before it, with weights that fall off exponentially.
    On a ring that sum goes round once, so there is no seam.
    """
    stream.require(
        np.bool_(not length.ndim), "correlated(length) needs the same length on all bonds"
    )
    stream.require(length >= 0, "correlated(length) needs length >= 0")
    noise = stream.normals()
    if not length:
        return noise
    rate = 1 / min(float(length), 1e100)
    kept, fresh = math.exp(-rate), math.sqrt(-math.expm1(-2 * rate))
    if not stream.is_ring:
        _filter(noise[1:], noise[0], kept, fresh)
        return noise
    scale = fresh / math.sqrt(-math.expm1(-2 * rate * len(noise)))
    last = _filter(noise.copy(), 0.0, kept, scale)
    _filter(noise, last, kept, -scale * math.expm1(-rate * len(noise)))
    return noise


def neighbour_correlation(length: float, bonds: int, is_ring: bool) -> float:
    """The correlation of `correlated` between one bond and the next."""
    kept = math.exp(-1 / length) if length else 0.0
    return (kept + kept ** (bonds - 1)) / (1 + kept**bonds) if is_ring else kept


@kernel
def _filter(values: Floats, before: float, kept: float, fresh: float) -> float:
    for l in range(len(values)):
        values[l] = before = kept * before + fresh * values[l]
    return before


DRAWS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "uniform": (_uniform, ("low", "high")),
    "normal": (_normal, ("mean", "sd")),
    "lognormal": (_lognormal, ("mu", "sigma")),
    "beta": (_beta, ("a", "b")),
    "binary": (_binary, ("a", "b", "probability_of_b")),
    "correlated": (correlated, ("length",)),
}
