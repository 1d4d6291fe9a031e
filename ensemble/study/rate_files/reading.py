"""What was read from a file, and the sentence that tells the user."""

from typing import NamedTuple

from ensemble.physics.chain import Floats


class Suspicion(NamedTuple):
    """What may be wrong with a file and how to mend it. If it `is_strong`, the file is refused."""

    text: str
    is_strong: bool = True


class Reading(NamedTuple):
    """The `values` from the `place` in a file, such as a column.

    `remarks` say what else the reader did, and `doubts` are too slight to refuse the file for.
    """

    values: Floats
    place: str = ""
    remarks: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def account(self, file: str) -> str:
        flat = self.values.ravel()
        count = f"{self.values.shape[-1]:,} value{'s' * (self.values.shape[-1] > 1)}"
        if self.values.ndim == 2:
            count += f" for each of {len(self.values):,} realizations"
        shown = (
            _listed(flat) if len(flat) < 7 else f"{_listed(flat[:3])}, ..., {_listed(flat[-3:])}"
        )
        source = f"{file}, {self.place}" if self.place else file
        return "; ".join([f"read {count} from {source}: {shown}", *self.remarks])


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:.8g}" for value in values)
