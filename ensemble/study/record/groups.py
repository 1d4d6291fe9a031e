"""The group of each simulated cell, and all that is known of the groups of older formats.

The coordinate `group` labels the realizations. The coordinate `shares_clocks` says which cells
share their clocks. A cell with 0 there is a group of its own, whatever its label.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.physics.monte_carlo.groups import RECORD, SHARES
from ensemble.study.record.recorded import specification_in

if TYPE_CHECKING:
    import xarray as xr

GROUP = "group"
KERNEL = "monte_carlo_kernel"
"""Format 3 has this variable, with the number of each cell's kernel, in place of `SHARES`."""
_INDEPENDENT_KERNELS = (23, 37, 41)


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups of a store, which are runs of `size` realizations.

    A store that was begun in an older format had room for `before_2` realizations when it left
    format 1, and for `before_4` when it came to format 4. Those keep the groups that they had.
    """

    size: int = 1
    before_2: int = 0
    before_4: int = 0

    def labels(self, count: int) -> Any:
        """A number for the group of each of the first realizations."""
        r = np.arange(count)
        # Format 1 has runs of 16. Formats 2 and 3 deal the first 384 realizations out in turn to
        # six groups, and then have runs of 64.
        dealt = np.where(r < 384, r % 6, r // 64)
        later = np.where(r < self.before_4, dealt, r // self.size)
        return np.where(r < self.before_2, r // 16, -(-self.before_2 // 16) + later)


def shares_by_kernel(kernel: Any) -> Any:
    """`SHARES` for older cells. Those from before format 3 have NaN, and are taken to share."""
    return 1.0 * ~np.isin(kernel, _INDEPENDENT_KERNELS)


def with_shares(dataset: "xr.Dataset") -> "xr.Dataset":
    """Give cells of an older format, in a store or in a copy, the coordinate `SHARES`."""
    study = specification_in(dataset.attrs)
    if not (study and study.has_groups) or SHARES in {*study.variables, *dataset.variables}:
        return dataset
    # After a mean over points, the numbers of the kernels have lost their meaning.
    if not {GROUP, *study.sweep} <= {*dataset.coords}:
        return dataset
    if KERNEL in dataset:
        dims, shares = dataset[KERNEL].dims, shares_by_kernel(dataset[KERNEL].data)
    else:
        dims = tuple(dim for dim in (*study.sweep, "realization") if dim in dataset.dims)
        shares = np.broadcast_to(1.0, [dataset.sizes[dim] for dim in dims])
    return dataset.assign_coords({SHARES: (dims, shares, {"long_name": RECORD[SHARES].long_name})})
