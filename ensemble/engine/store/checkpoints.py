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


def _name(point: Point) -> str:
    return hashlib.sha256(repr(sorted(point.items())).encode()).hexdigest()[:24]


class Checkpoints:
    """The saved states of a study, with one file for each point and range of realizations.

    A state is valid for one version of the package and of its thermal noise. With an array of rates
    it is also valid only for the same rows, since the clocks of a group depend on members that may
    not have been asked for.
    """

    def __init__(self, folder: Folder, study: Specification) -> None:
        arrays = [given["fingerprint"] for given in study.descriptions if "rows" in given]
        self.folder, self.version = folder, " ".join([__version__, str(EDITION), *arrays])
        self.kept: dict[str, set[range]] = defaultdict(set)
        for key in folder.keys(_PREFIX):
            name, *ends = key.rpartition("/")[2].removesuffix(".npz").split("-")
            if len(ends) in (2, 3) and all(map(str.isdecimal, ends)):
                self.kept[name].add(range(*map(int, ends)))

    def _key(self, point: Point, realizations: range) -> str:
        step = f"-{realizations.step}" * (realizations.step > 1)
        return f"{_PREFIX}/{_name(point)}-{realizations.start}-{realizations.stop}{step}.npz"

    def ranges(self, point: Point) -> set[range]:
        return self.kept.get(_name(point), set()) if self.kept else set()

    def save(self, point: Point, realizations: range, state: Arrays) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **state, version=np.array(self.version))
        self.kept[_name(point)].add(realizations)
        self.folder.put(self._key(point, realizations), content.getvalue())

    def load(self, point: Point, realizations: range) -> Arrays | None:
        """The saved state, or None if it is damaged or from another version."""
        content = self.folder.get(self._key(point, realizations)) or b""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                state = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in archive.namelist()
                }
        except (zipfile.BadZipFile, ValueError, OSError, EOFError, RuntimeError):
            return None
        return state if str(state.pop("version", "")) == self.version else None

    def discard(self, point: Point, finished: range) -> None:
        for kept in [r for r in self.ranges(point) if r.start in finished]:
            self.folder.delete(self._key(point, kept))
            self.kept[_name(point)].discard(kept)
