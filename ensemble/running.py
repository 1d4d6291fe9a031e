"""A study from end to end: run it, open what it asked for, and say what to distrust."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import PoolFactory, of_client
from ensemble.engine.driver import drive
from ensemble.engine.store.folder import Location, folder_at
from ensemble.engine.store.reader import open_store
from ensemble.errors import AccuracyWarning, InputError
from ensemble.progress import reporter
from ensemble.study.resolving import resolve
from ensemble.study.study import Study
from ensemble.study.unused import warnings_of

if TYPE_CHECKING:
    import xarray as xr


def run(
    study: Study | str | os.PathLike[str],
    store: Location,
    client: Any = None,
    *,
    workers: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Compute what `store` lacks of a study, and return the study's cells as a lazy Dataset.

    `study` is a `Study`, a file, or the name of a shipped example. The work goes to `client`, a
    `distributed.Client`, or else to `workers` local processes (by default, one for each core).
    """
    if client is not None and workers is not None:
        raise InputError("give either a client or a number of workers")
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"study must be a Study or a path, not {type(study).__name__}")
    study = study if isinstance(study, Study) else Study.load(study)
    pool = local(workers) if client is None else of_client(client)
    dataset = run_on(study, store, pool, progress, _warn_the_caller)
    from ensemble.analysis import doubts

    doubts.warn(doubts.of_cells(dataset))
    return dataset


def _warn_the_caller(texts: list[str]) -> None:
    for text in texts:
        warnings.warn(text, AccuracyWarning, stacklevel=4)


def run_on(
    study: Study,
    store: Location,
    pool: PoolFactory,
    progress: bool = True,
    warn: Callable[[list[str]], None] = lambda _: None,
    opener: Callable[[Location], "xr.Dataset"] = open_store,
) -> "xr.Dataset":
    """The study's cells, under its own swept values where the store has their twins.

    `warn` is given the warnings that are known before any work is done.
    """
    resolved = resolve(study)
    warn(warnings_of(resolved))
    with reporter(progress) as shown:
        stored = drive(resolved, folder_at(store), pool, shown)
    dataset = opener(store)
    sizes = {name: dim.size() for name, dim in stored.dimensions.items()}
    sizes["realization"] = study.realizations
    fewer = {n: sorted(v) for n, v in stored.sweep.items() if len(v) < dataset.sizes[n]}
    dataset = dataset.isel({dim: slice(size) for dim, size in sizes.items()}).sel(fewer)
    twins = [name for name, values in study.sweep.items() if values != stored.sweep[name]]
    asked = {name: dataset[name].copy(data=sorted(study.sweep[name])).variable for name in twins}
    return dataset.assign_coords(asked).transpose(*study.sweep, ...)
