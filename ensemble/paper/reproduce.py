"""Run the paper's studies, draw its figures, and tabulate its claims."""

import contextlib
import sys
from pathlib import Path

import xarray as xr

from ensemble.analysis.plots.figure import save
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need
from ensemble.errors import InputError
from ensemble.paper import claims, figures
from ensemble.physics.measure import solve
from ensemble.physics.model.observables import Measurement
from ensemble.physics.monte_carlo.cells import Cell, Point
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.simulation import simulate
from ensemble.physics.scaling.flow import flow
from ensemble.physics.scaling.localization import METHODS, inverse_lengths
from ensemble.running import run_on
from ensemble.study.schema.files import example
from ensemble.study.study import Study

_QUICK_REALIZATIONS = {"fig13": 8}
_QUICK_OTHERWISE = 128


def studies(quick: bool) -> dict[str, Study]:
    """The studies behind the figures, by name.

    A quick study only has fewer realizations, so the full one can grow out of its store.
    """
    found = {path.stem: Study.load(path) for path in Path(__file__).with_name("studies").iterdir()}
    found["fig10"] = Study.load(example("localization"))
    found["fig14"] = Study.load(example("density"))
    found["fig14-exact"] = found["fig14"].set(kind="exact")
    for name, study in found.items() if quick else ():
        most = _QUICK_REALIZATIONS.get(name, _QUICK_OTHERWISE)
        found[name] = study.set(realizations=min(study.realizations, most))
    return dict(sorted(found.items()))


def _compile(is_scaling: bool) -> None:
    """Compile half of the kernels.

    Two workers do so at once, and find the other half in the cache.
    """
    chain = Study.load(example("localization"), {"sites": 64}).chain()
    if is_scaling:
        for method in METHODS:
            inverse_lengths(chain, [0.5, 0.5 + 0.1j], method)
    else:
        point = Point(lambda _: chain, "empty", is_random=False)
        simulate([Cell(point, 0, Protocol(Measurement(), 0, 1), 0) for _ in range(2)])
        solve(chain)
        flow(chain, 1.41)


def reproduce(folder: Path, quick: bool) -> str:
    """Compute and draw everything into a folder.

    Returns the table of claims, which is saved too.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    results: dict[str, xr.Dataset] = {}
    todo = studies(quick)
    with local()(Need(seconds=100, task_bytes=2 * 10**8)) as pool:
        pool.client.wait_for_workers(pool.cores, timeout=300)
        pool.client.gather(pool.client.map(_compile, [True, False]))
        for k, (name, study) in enumerate(todo.items()):
            print(f"computing {name} ({k + 1} of {len(todo)})", file=sys.stderr)
            store = folder / f"{name}.zarr"
            dataset = run_on(study, store, lambda _: contextlib.nullcontext(pool), False)
            results[name] = dataset.compute(scheduler="sync")
    for name, figure in figures.draw_all(results):
        for suffix in ("png", "pdf"):
            save(figure, folder / f"{name}.{suffix}")
    table = claims.table(results)
    (folder / "claims.txt").write_text(table + "\n", encoding="utf-8")
    return table
