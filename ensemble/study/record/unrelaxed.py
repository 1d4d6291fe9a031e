"""The coordinate that marks the cells which have no steady value, for stores that lack it."""

from typing import TYPE_CHECKING

from ensemble.physics.monte_carlo.measuring.checks import CEILING, OF_AUTO, UNRELAXED

if TYPE_CHECKING:
    import xarray as xr


def with_unrelaxed(dataset: "xr.Dataset") -> "xr.Dataset":
    """Mark the cells of format 3 that have met the ceiling, which have 1 for its check."""
    is_older = dataset.attrs.get("older_groups", dataset.attrs.get("format_version"))
    if not (is_older and CEILING in dataset and "realization" in dataset.dims):
        return dataset
    met = dataset.variables[CEILING]
    marks = met.where(met.isnull() | (met == 1), 0)
    marks = dataset.variables[UNRELAXED].fillna(marks) if UNRELAXED in dataset.coords else marks
    described = {"long_name": OF_AUTO[UNRELAXED].long_name}
    return dataset.assign_coords({UNRELAXED: (marks.dims, marks.data, described)})
