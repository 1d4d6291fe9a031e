"""Results that the user has computed with, whose old labels and errors no longer hold.

xarray applies an operation to the errors as it does to the means, and keeps the names of both.
But it drops their `encoding`, in which `open_store` and the analysis leave a mark.
"""

import numpy as np
import xarray as xr

from ensemble.analysis.samples import ESTIMATED
from ensemble.analysis.selection import variables_of
from ensemble.physics.model.derived_observables import DERIVED
from ensemble.physics.model.observables import OBSERVABLES
from ensemble.study.record.recorded import specification_in, variables_in

NO_ERRORS = (
    "{names} drawn without error bars, because arithmetic on averages does not give the errors of"
    " its result; ensemble.jackknife does"
)


def vetted(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The Dataset without labels and errors that are out of date, and who has lost their errors."""
    is_all_changed = "count" in dataset and not _is_a_count(dataset)
    dataset, lost = dataset.drop_vars(["count"] * is_all_changed).copy(), []
    is_masked = "count" in dataset and dataset["count"].dtype.kind == "f"
    # A DataArray has lost the record of its study, so the labels of all observables are looked for.
    declared = [*variables_in(dataset.attrs).items(), *OBSERVABLES.items()]
    declared += [(name, derived.variable) for name, derived in DERIVED.items()]
    ours = {(name, variable.long_name) for name, variable in declared}
    for name in variables_of(dataset):
        values, error = dataset.variables[name], dataset.variables.get(f"{name}_err")
        is_changed = is_all_changed or (error is not None and _is_negative(error))
        if error is not None and _is_ours(error, name) and not is_masked:
            is_changed = is_changed or not (values.encoding and error.encoding)
        is_stored = is_masked or bool({*values.encoding} - {ESTIMATED})
        if is_changed and error is not None:
            dataset[f"{name}_err"] = xr.full_like(error, np.nan, float)
            lost.append(name)
        label = values.attrs.get("long_name")
        of_error = error.attrs.get("long_name") if error is not None else None
        is_given = (
            not label or (name, label) in ours or of_error == f"standard error of the {label}"
        )
        if (name, label) not in ours and label in [words for _, words in ours]:
            dataset.variables[name].attrs["long_name"] = name
        elif (is_changed and is_given) or (not is_stored and (name, label) in ours):
            dataset.variables[name].attrs["long_name"] = f"computed from {name}"
    return dataset, lost


def _is_ours(error: xr.Variable, name: str) -> bool:
    """Whether the analysis gave this error to this variable, as opposed to the user."""
    words = str(error.attrs.get("long_name"))
    return words == f"standard error of {name}" or words.startswith("standard error of the ")


def _is_negative(error: xr.Variable) -> bool:
    return error.chunks is None and error.dtype.kind == "f" and bool((error.values < 0).any())


def _is_a_count(averages: xr.Dataset) -> bool:
    """Whether `count` still counts realizations. Arithmetic on a whole Dataset changes it too."""
    if "realization" in averages.dims:
        return True
    count = averages["count"].values
    known = count[~np.isnan(count)]
    if not known.any():
        first = averages[variables_of(averages)[0]].variable
        return not first.notnull().any().compute(scheduler="threads")
    if count.dtype.kind in "iu":
        return known.min() >= 0
    # Masking or joining turns the counts into floats, but leaves their values.
    study = specification_in(averages.attrs)
    is_kept = known.size < count.size or (study is not None and known.max() == study.realizations)
    return is_kept and known.max() > 1 and known.min() >= 0 and not (known % 1).any()
