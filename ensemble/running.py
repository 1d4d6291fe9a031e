"""A study from end to end: run it, open what it asked for, and say what to distrust."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ensemble.engine.clusters.batch import batch
from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import PoolFactory, of_client
from ensemble.engine.driver import drive
from ensemble.engine.store.inspection import inspect
from ensemble.engine.store.locations import Location, folder_at
from ensemble.engine.store.reader import open_unsorted
from ensemble.errors import InputError, warn
from ensemble.physics.monte_carlo.auto.wish import is_auto
from ensemble.physics.monte_carlo.measuring.checks import CEILING
from ensemble.physics.monte_carlo.measuring.schedule import Window
from ensemble.progress import files_read, reporter
from ensemble.study.record.recorded import required_in
from ensemble.study.record.resolving import resolve
from ensemble.study.record.specification import Specification
from ensemble.study.record.unused_names import warnings_of
from ensemble.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


def run(
    study: Study | str | os.PathLike[str],
    store: Location,
    client: Any = None,
    *,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    progress: bool = True,
    recheck: bool = True,
) -> "xr.Dataset":
    """Compute the cells of a study that its store does not yet have.

    Calling it again resumes an interrupted run, or adds realizations and swept values. Any doubt
    about the results is issued as an `AccuracyWarning`.

    Args:
        study: A `Study`, the path of a study file, or the name of a shipped example.
        store: The folder, or the address s3://bucket/name, where the results are kept.
        client: A `distributed.Client` whose workers are to compute. By default this machine does.
        workers: The number of local processes, which is by default one for each core.
        cluster: The path of a cluster file, which says what batch jobs to submit as workers.
        progress: Whether to show the progress on standard error.
        recheck: Whether to refuse a store if the study's functions have been edited since, or no
            longer give some of its cells.

    Returns:
        A lazy xarray Dataset, with each result over the swept names and `realization`. Values
        that were added to the store later come last.

    Example:
        >>> ds = ensemble.run("defect", "defect.zarr")
        >>> ds.profile.dims
        ('defect', 'realization', 'site')
    """
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"study must be a Study or a path, not {type(study).__name__}")
    study = study if isinstance(study, Study) else Study.load(study)
    pool = _pool(client, workers, cluster)
    said: set[str] = set()

    def warn_once(*texts: str) -> None:
        warn(*(text for text in texts if text not in said))
        said.update(texts)

    dataset = run_on(study, store, pool, progress, warn_once, recheck=recheck)
    from ensemble.analysis import doubts

    warn_once(*doubts.of_cells(dataset, study))
    return dataset


def _pool(client: Any, workers: int | None, cluster: Any) -> PoolFactory:
    if client is not None and workers is not None:
        raise InputError("give either a client or a number of workers")
    if isinstance(client, str | os.PathLike):
        raise InputError(
            f"client must be a distributed.Client; for a cluster file, write cluster='{client}'"
        )
    if cluster is None:
        return local(workers) if client is None else of_client(client)
    if client is not None or workers is not None:
        raise InputError("a cluster file says which workers to use, so give no client or workers")
    if not isinstance(cluster, str | os.PathLike):
        raise InputError(
            f"cluster must be the path of a cluster file, not {type(cluster).__name__}; for a"
            " cluster of dask's, pass its Client as client"
        )
    return batch(ClusterFile(os.fspath(cluster)))


def run_on(
    study: Study,
    store: Location,
    pool: PoolFactory,
    progress: bool = True,
    warn: Callable[..., None] = warn,
    opener: Callable[[Location], "xr.Dataset"] = open_unsorted,
    recheck: bool = True,
) -> "xr.Dataset":
    """Run a study on a pool of workers, and return its cells.

    They are labelled with the study's own swept values, even where the store's differ by rounding.
    `warn` is given the warnings that are known before any work is done.
    """
    study, folder = with_stored_times(study, store), folder_at(store)
    resolved = resolve(study)
    warn(*warnings_of(resolved))
    with reporter(progress) as shown:
        for line in files_read(study):
            shown.note(line)
        stored = drive(resolved, folder, pool, shown, warn, recheck)
    return _asked(opener(store), study, stored)


def with_stored_times(study: Study, store: Location) -> Study:
    """The study, with the times of a store from before format 4 for those that it leaves out."""
    if study.kind != "simulation":
        return study
    folder = folder_at(store)
    found = inspect(folder) if folder.entries() else None
    if not (found and found.layout.before_4 and CEILING in study._parts.kind.variables()):
        return study
    stored = found.layout.study.options
    left_out = (name for name in Window._fields if name not in study.options)
    return study.set({f"options.{n}": stored[n] for n in left_out if not is_auto(stored[n])})


def _asked(dataset: "xr.Dataset", study: Study, stored: Specification) -> "xr.Dataset":
    """The part of a store's Dataset that a study asks for. `stored` has its values as stored.

    Where that is a whole axis, it keeps the store's own order. To add a variable, xarray writes
    the labels too, so any other order would mislabel the rest of the store.
    """
    whole = required_in(dataset.attrs).sweep
    sizes = {name: dim.size() for name, dim in stored.dimensions.items()}
    sizes["realization"] = study.realizations
    wanted = {**stored.sweep, **{name: sorted(v) for name, v in stored.swept_numbers.items()}}
    wanted |= {name: whole[name] for name in wanted if len(wanted[name]) == len(whole[name])}
    other = {n: [*v] for n, v in wanted.items() if [*v] != dataset[n].values.tolist()}
    dataset = dataset.isel({dim: slice(size) for dim, size in sizes.items()}).sel(other)
    for name in (name for name, values in study.sweep.items() if values != stored.sweep[name]):
        own = dict(zip(stored.sweep[name], study.sweep[name], strict=True))
        labels = dataset[name].copy(data=[own[value] for value in wanted[name]])
        dataset = dataset.assign_coords({name: labels.variable})
    return dataset.transpose(*stored.sweep, ...)
