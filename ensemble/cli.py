"""The `ensemble` command: arguments and printing. Imports wait until a command needs them."""

import gc
import importlib
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from ensemble import __version__
from ensemble.errors import AccuracyWarning, InputError, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Store = Annotated[
    str, typer.Argument(metavar="STORE", help="A path, a zip file, or s3://bucket/name.")
]
Reduce = Annotated[
    bool, typer.Option("--reduce-variance", help="Use each sample's draws as control variates.")
]


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Select = Annotated[
    list[str] | None,
    _option("--select", "NAME=VALUES", "Keep p=0.5, p=0.5,0.7 or p=0.5:0.7; may be repeated."),
]


def _names(variables: list[str] | None) -> tuple[str, ...]:
    return tuple(name.strip() for given in variables or () for name in given.split(","))


def _print_warnings(*texts: str) -> None:
    sys.stdout.flush()
    for text in texts:
        print(f"warning: {text}", file=sys.stderr)


def _print_doubts(averages: Any) -> None:
    from ensemble.analysis import doubts

    _print_warnings(*doubts.of_averages(averages))


def _preload(*modules: str) -> None:
    """Import with the garbage collector off: it would scan the new modules over and over."""
    gc.disable()
    for module in modules:
        importlib.import_module(module)
    gc.freeze()
    gc.enable()


def _open(store: Any) -> Any:
    from ensemble.engine.store.reader import open_for_command

    gc.disable()
    try:
        return open_for_command(store)
    finally:
        gc.freeze()
        gc.enable()


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"ensemble {__version__}")
        raise typer.Exit


@app.callback()
def _ensemble(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Disorder averages for the exclusion process with dimer deposition and evaporation."""


@app.command()
def run(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A file, or an example's name.")],
    store: Annotated[
        str | None, _option("--store", "PATH", "Where results go; by default NAME.zarr, here.")
    ] = None,
    settings: Annotated[
        list[str] | None, _option("--set", "KEY=VALUE", "Change the study; may be repeated.")
    ] = None,
    workers: Annotated[
        int | None, _option("--workers", "N", "Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS_OR_FILE", "Use a running dask scheduler.")
    ] = None,
    cluster: Annotated[
        str | None, _option("--cluster", "FILE", "Submit batch jobs as this file says.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the study and print its cost.")
    ] = False,
) -> None:
    """Run or resume a study, and print its averages."""
    _preload("ensemble.running")
    from ensemble.engine.clusters import batch, cluster_file, local, standing
    from ensemble.running import run_on
    from ensemble.study.schema.settings import parse

    if sum(choice is not None for choice in (workers, scheduler, cluster)) > 1:
        raise InputError("give only one of --workers, --scheduler and --cluster")
    changes = parse(settings or ())
    loaded = _load(study, changes)
    if store is None:
        is_other_kind = "kind" in map(str.lower, changes)
        store = f"{Path(study).stem}{f'-{loaded.kind}' * is_other_kind}.zarr"
    file = None if cluster is None else cluster_file.ClusterFile(cluster)
    if dry_run:
        _print_estimate(loaded, store, file)
        return
    _preload("zarr")
    if scheduler is not None:
        pool = standing.standing(scheduler)
    else:
        pool = batch.batch(file) if file else local.local(workers)
    dataset = run_on(loaded, store, pool, warn=_print_warnings, opener=_open)
    from ensemble.analysis.selection import selected
    from ensemble.analysis.tables.printed import ROWS_AFTER_A_RUN, Command
    from ensemble.analysis.tables.rows import Tables

    _print_averages(Tables(selected(dataset, {})), ROWS_AFTER_A_RUN, Command(store))
    print(f"\nstore: {store}")


def _load(source: str, changes: dict[str, Any]) -> Any:
    """Read a study, and print any doubt about its rate files in the form of the other warnings."""
    from ensemble.study.study import Study

    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as doubts:
        study = Study.load(source, changes)
    _print_warnings(*[str(doubt.message) for doubt in doubts])
    return study


def _print_estimate(study: Any, store: str, file: Any) -> None:
    from dask.utils import format_bytes

    from ensemble.engine.clusters import batch
    from ensemble.engine.driver import room_for
    from ensemble.engine.store.locations import folder_at
    from ensemble.engine.survey import survey
    from ensemble.physics.monte_carlo.measuring.checks import CEILING
    from ensemble.progress import files_read
    from ensemble.running import with_stored_times
    from ensemble.study.record.resolving import resolve
    from ensemble.study.record.unused_names import warnings_of

    for line in files_read(study):
        print(line)
    resolved = resolve(with_stored_times(study, store))
    _print_warnings(*warnings_of(resolved))
    estimate = survey(resolved)
    room_for(resolved, folder_at(store))
    most = "at most " * bool(study.target)
    print(f"cells: {most}{estimate.cells:,}")
    print(f"core-hours: {most}about {estimate.seconds / 3600:.2g} ({estimate.seconds:,.0f} s)")
    if CEILING in resolved.variables:
        print('  that is a rough guess, since only the run can find the times that are "auto"')
    if estimate.advice:
        print(f"  {estimate.advice}")
    print(f"memory per task: about {format_bytes(estimate.task_bytes)}")
    print(f"store size: {most}{format_bytes(estimate.store_bytes)} before compression, in {store}")
    if file:
        batch.check_memory(file, estimate.task_bytes)
        print(f"\njob script, for up to {file.most_jobs} job(s):\n\n{batch.job_script(file)}")


def _print_averages(tables: Any, most_rows: int, command: Any) -> None:
    from ensemble.analysis.tables.printed import text
    from ensemble.study.record.recorded import specification_in

    averages, study = tables.averages, specification_in(tables.averages.attrs)
    print(text(tables, most_rows, command))
    most = int(averages["count"].max())
    is_simulation = study is not None and study.is_simulation
    if most == 1 and study and study.model.is_random:
        print("(one realization of random rates: the values are that sample's, and have no errors)")
    elif is_simulation and most == 1:
        print("(one realization: only density and current have errors, and those are thermal only)")
    elif is_simulation and 1 < most < 5:
        print("(with under 5 realizations, the errors are themselves very uncertain)")
    _print_doubts(averages)


@app.command()
def status(store: Store) -> None:
    """Show how far a run is, and the time left."""
    from ensemble.engine.store import reader
    from ensemble.progress import cores, duration

    found = reader.status(store)
    state = found.run.get("state")
    percent = found.done * 100 // found.cells
    print(f"{found.kind}: {found.done:,} of {found.cells:,} cells ({percent}%)")
    if found.damaged:
        print(f"damaged chunks: {found.damaged}; run the study again to repair them")
    elif state == "running":
        left = duration(found.run.get("seconds_left"))
        print(f"running on {cores(found.run.get('cores', 0))}, time left {left}")
    elif found.done == found.cells:
        print("complete")
    elif state == "complete" and found.has_target:
        print("complete: each point stopped at its target or at the cap")
    else:
        how = f"the last run was {state}" if state in ("killed", "interrupted") else "not running"
        print(f"{how}; run the study again to compute the rest")


@app.command()
def summary(
    store: Store,
    csv: Annotated[bool, typer.Option("--csv", help="All rows and digits, as CSV.")] = False,
    reduce_variance: Reduce = False,
    variable: Annotated[
        list[str] | None, _option("--variable", "NAME", "Print only this; may be repeated.")
    ] = None,
    select: Select = None,
) -> None:
    """Print the disorder averages with their errors."""
    dataset = _open(store)
    from ensemble.analysis import selection
    from ensemble.analysis.tables import printed, write_csv
    from ensemble.analysis.tables.rows import Tables

    chosen = selection.spelt_selection(selection.parse_selection(select or ()), dataset)
    known = selection.variables_of(dataset)
    names = tuple(dict.fromkeys(selection.spelt("variable", n, known) for n in _names(variable)))
    dataset = selection.selected(selection.only(dataset, names) if names else dataset, chosen)
    tables = Tables(dataset, reduce_variance, names, csv and not selection.has_genes(dataset))
    if csv:
        write_csv(tables, sys.stdout)
        _print_doubts(tables.averages)
    else:
        most_rows = printed.ROWS_OF_A_SELECTION if chosen else printed.ROWS_IN_A_SUMMARY
        _print_averages(tables, most_rows, printed.Command(store, chosen, reduce_variance))


@app.command()
def plot(
    store: Store,
    out: Annotated[
        Path | None, _option("--out", "FILE", "A .png, .pdf or .svg; by default NAME.png, here.")
    ] = None,
    variable: Annotated[
        list[str] | None, _option("--variable", "NAME", "Draw only this; may be repeated.")
    ] = None,
    x: Annotated[
        str | None,
        _option(
            "--x",
            "NAME",
            "Draw curves against this dimension, variable or expression, such as 'site / L'.",
        ),
    ] = None,
    y: Annotated[
        str | None, _option("--y", "NAME", "Draw a heat map, with this dimension upwards.")
    ] = None,
    select: Select = None,
    xscale: Annotated[str | None, _option("--xscale", "SCALE", "linear or log.")] = None,
    yscale: Annotated[str | None, _option("--yscale", "SCALE", "linear or log.")] = None,
    cscale: Annotated[
        str | None, _option("--cscale", "SCALE", "The same for the colours of a map.")
    ] = None,
    realization: Annotated[
        int | None, _option("--realization", "N", "Draw this one sample, counted from 0.")
    ] = None,
    histogram: Annotated[
        bool, typer.Option("--histogram", help="Draw the distribution over realizations.")
    ] = False,
    title: Annotated[str | None, _option("--title", "TEXT", "The text above the figure.")] = None,
    reduce_variance: Reduce = False,
) -> None:
    """Draw the averages, one sample, or a histogram."""
    from ensemble.analysis.plots import figure
    from ensemble.analysis.plots.request import Request
    from ensemble.analysis.selection import parse_selection
    from ensemble.engine.store.reader import open_store

    names, chosen = _names(variable), parse_selection(select or ())
    request = Request(names, x, y, chosen, xscale, yscale, cscale, realization, histogram, title)
    panels, doubts = figure.prepare(open_store(store), request, reduce_variance)
    print(figure.save(figure.draw(panels), out or Path(f"{Path(store).stem}.png")))
    _print_warnings(*doubts)


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the example studies, or print one."""
    from ensemble.study.schema import files

    if name is not None:
        print(files.read_text(files.example(name)), end="")
        return
    width = max(map(len, files.examples()))
    for known, path in files.examples().items():
        print(f"{known:{width}}  {files.read_text(path).splitlines()[0].lstrip('# ')}")


@app.command()
def paper(
    out: Annotated[Path, _option("--out", "FOLDER", "By default, figures.")] = Path("figures"),
    quick: Annotated[bool, typer.Option("--quick", help="Fewer and smaller samples.")] = False,
) -> None:
    """Draw the paper's figures, and test its claims."""
    from ensemble.paper.reproduce import reproduce

    print(reproduce(out, quick))
    print(f"\nfigures and stores: {out}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ensemble")
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"error: {error or type(error).__name__}", file=sys.stderr)
        _leave(2 if isinstance(error, InputError) else 1)
    except SystemExit as ending:
        if ending.code == 130:
            print("interrupted; the same command goes on from here", file=sys.stderr)
            _leave(130)
        gc.freeze()
        raise


def _leave(code: int) -> None:
    """End the process at once, without waiting for a kernel that a thread may still be running."""
    try:
        sys.stdout.flush()
    finally:
        os._exit(code)
