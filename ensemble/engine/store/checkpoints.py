"""Unfinished trajectories, kept in the store until their results are."""

import hashlib
import io
import zipfile
from collections import defaultdict

import numpy as np

from ensemble import __version__
from ensemble.engine.store.folder import PRIVATE, Folder
from ensemble.physics.chain import Arrays
from ensemble.physics.monte_carlo.cell_noise import EDITION
from ensemble.study.formulas.definitions import Point
from ensemble.study.record.specification import Specification

_PREFIX = f"{PRIVATE}/checkpoints"
_POINTS = "points"


def _name(point: Point) -> str:
    return hashlib.sha256(repr(sorted(point.items())).encode()).hexdigest()[:24]


class Checkpoints:
    """The saved states of a study, with one file for each range of realizations at some points.

    The file is named after the first of its points. A state is valid for one version of the package
    and of its thermal noise. With an array of rates it is also valid only for the same rows, since
    the clocks of a group depend on members that may not have been asked for.
    """

    def __init__(self, folder: Folder, study: Specification) -> None:
        arrays = [given["fingerprint"] for given in study.descriptions if "rows" in given]
        self.folder, self.version = folder, " ".join([__version__, str(EDITION), *arrays])
        self.kept: dict[str, set[range]] = defaultdict(set)
        for key in folder.keys(_PREFIX):
            name, *ends = key.rpartition("/")[2].removesuffix(".npz").split("-")
            if len(ends) == 2 and all(map(str.isdecimal, ends)):
                self.kept[name].add(range(*map(int, ends)))
            elif len(ends) > 2:
                # No release since 0.4 can go on from a state with such a name.
                folder.delete(key)

    def _key(self, point: Point, realizations: range) -> str:
        return f"{_PREFIX}/{_name(point)}-{realizations.start}-{realizations.stop}.npz"

    def ranges(self, point: Point) -> set[range]:
        """The realizations that have a state whose first point is this one."""
        return self.kept.get(_name(point), set()) if self.kept else set()

    def save(self, points: list[Point], realizations: range, state: Arrays) -> None:
        content, about = io.BytesIO(), {"version": self.version, _POINTS: [*map(_name, points)]}
        np.savez(content, allow_pickle=False, **state, **about)
        self.kept[_name(points[0])].add(realizations)
        self.folder.put(self._key(points[0], realizations), content.getvalue())

    def load(self, points: list[Point], realizations: range) -> tuple[list[int], Arrays] | None:
        """The state that begins with the first of these points, and which of them it is for.

        It is None if the state is damaged, is from another version, or has other points.
        """
        content = self.folder.get(self._key(points[0], realizations)) or b""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                state = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in archive.namelist()
                }
        except (zipfile.BadZipFile, ValueError, OSError, EOFError, RuntimeError):
            return None
        places, names = {_name(point): k for k, point in enumerate(points)}, state.pop(_POINTS, ())
        if str(state.pop("version", "")) != self.version or not places.keys() >= {*names}:
            return None
        return [places[name] for name in names], state

    def discard(self, points: list[Point], finished: range) -> None:
        for point in points:
            for kept in [r for r in self.ranges(point) if r.start in finished]:
                self.folder.delete(self._key(point, kept))
                self.kept[_name(point)].discard(kept)
