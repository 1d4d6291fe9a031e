"""A cluster file: one batch system's section of dask-jobqueue's configuration, and a size."""

import contextlib
import inspect
import re
from pathlib import Path
from typing import Any

from ensemble.engine import signals
from ensemble.engine.clusters.systems import SYSTEMS
from ensemble.errors import InputError, naming, suggestion
from ensemble.study.schema import fields, files

_OURS = ("jobs", "n_workers", "adapt", "security", "scheduler_options", "shared_temp_directory")
_LISTS = ("worker_extra_args", "job_script_prologue", "job_directives_skip")
_MOST_JOBS = 10**5
_LIFETIME = re.compile(r"--lifetime[ =](\S+)")


class ClusterFile:
    def __init__(self, path: str) -> None:
        self.path = path
        tables = _read(Path(path).expanduser())
        with naming(path):
            self.name, keys = _section(tables)
            self.system = SYSTEMS[self.name]
            self.job_class = self._job_class()
            keys = self.keys = fields.table(keys, [*self._job_keys(), *_OURS])
            self.options = {key: value for key, value in keys.items() if key not in _OURS}
            self.uses_tls = keys.get("security", True)
            if not isinstance(self.uses_tls, bool):
                raise InputError("security: expected true or false")
            self.scheduler_options = _underscored(self.setting("scheduler_options") or {})
            self.key_folder = self.setting("shared_temp_directory") or "~"
            self._complete_options()
            self.least_jobs, self.most_jobs = self._size(keys)
            self.job_bytes = self.sample_job().worker_memory

    def _job_class(self) -> Any:
        try:
            with signals.keeping_ctrl_c():
                module = __import__(f"dask_jobqueue.{self.name}", fromlist=["_"])
        except ImportError:
            raise InputError("a cluster file needs the hpc extra: pip install '.[hpc]'") from None
        except ValueError as error:
            raise InputError(
                f"cannot import dask_jobqueue ({error}); import it before starting this thread"
            ) from None
        return getattr(module, self.system.job_class)

    def _job_keys(self) -> list[str]:
        signatures = [inspect.signature(kind.__init__) for kind in self.job_class.__mro__[:2]]
        names = {
            p.name for s in signatures for p in s.parameters.values() if p.default is not p.empty
        }
        return sorted(names - {"scheduler", "security"} | {"walltime"})

    def setting(self, key: str) -> Any:
        """The value of a key in the file, or else in the user's dask configuration."""
        import dask

        section = self.options.get("config_name", self.name)
        return self.keys.get(key, dask.config.get(f"jobqueue.{section}.{key}", None))

    def _complete_options(self) -> None:
        options = self.options
        options["job_name"] = options.pop("name", options.get("job_name", "ensemble"))
        for key in ("cores", "memory"):
            if self.setting(key) is None:
                raise InputError(f"{key} is missing; give the cores and the memory of one job")
        with naming("cores"):
            self.cores = options["cores"] = fields.whole(self.setting("cores"), 1, 4096)
        with naming("processes"):
            processes = self.setting("processes") or self.cores
            options["processes"] = fields.whole(processes, 1, self.cores)
        for key in (*_LISTS, "job_extra_directives"):
            if isinstance(options.get(key), str):
                options[key] = self.keys[key] = [options[key]]
        extra = [str(word) for word in self.setting("worker_extra_args") or ()]
        given = " ".join(extra)
        if "--dashboard" not in given:
            extra += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        walltime = self._walltime()
        self.lifetime = _lifetime(walltime, given)
        if self.lifetime < float("inf") and not _LIFETIME.search(given):
            extra += ["--lifetime", f"{self.lifetime:.0f}s"]
            if "--lifetime-stagger" not in given:
                extra += ["--lifetime-stagger", f"{self.lifetime / 20:.0f}s"]
        options["worker_extra_args"] = extra
        try:
            self.system.adapt(options, lambda key: options.get(key, self.setting(key)), walltime)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _walltime(self) -> float:
        """The walltime in seconds, which is infinite if there is none."""
        walltime = str(self.setting("walltime")).strip()
        if walltime.lower() in ("none", "infinite", "unlimited"):
            return float("inf")
        if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)):
            raise InputError(f"walltime: expected a time such as '01:30:00', not '{walltime}'")
        parts = [int(part) for part in match[2].split(":")]
        if match[1] or len(parts) > len(self.system.units):
            units: tuple[int, ...] = (3600, 60, 1)
        else:
            units = self.system.units[len(parts) - 1]
        return 86400 * int(match[1] or 0) + sum(map(int.__mul__, parts, units)) or float("inf")

    def _size(self, keys: dict[str, Any]) -> tuple[int, int]:
        given = [key for key in ("jobs", "n_workers", "adapt") if key in keys]
        if len(given) > 1:
            raise InputError(f"give either {given[0]} or {given[1]}")
        with naming(given[0] if given else "jobs"):
            if given == ["adapt"]:
                ends = fields.table(_underscored(keys["adapt"]), ("minimum_jobs", "maximum_jobs"))
                if "maximum_jobs" not in ends:
                    raise InputError("maximum_jobs is missing")
                most = fields.whole(ends["maximum_jobs"], 1, _MOST_JOBS)
                return fields.whole(ends.get("minimum_jobs", 0), 0, most), most
            count = fields.whole(keys[given[0]] if given else 1, 1, _MOST_JOBS)
        count = -(-count // self.options["processes"]) if given == ["n_workers"] else count
        return count, count

    def job(self, address: str, name: str, security: Any) -> Any:
        protocol = {"protocol": "tls://"} if security else {}
        try:
            return self.job_class(address, name=name, security=security, **protocol | self.options)
        except (TypeError, ValueError, AttributeError, KeyError, OSError) as error:
            raise InputError(f"dask-jobqueue cannot make a job of this: {error}") from None

    def sample_job(self, security: Any = None) -> Any:
        """A job that is only to be inspected.

        dask-jobqueue makes a job's log folder at once, so a new one is removed again.
        """
        logs = Path(self.setting("log_directory") or ".")
        new = [folder for folder in (logs, *logs.parents) if not folder.exists()]
        try:
            return self.job(f"{'tls' if security else 'tcp'}://SCHEDULER:PORT", "NAME", security)
        finally:
            for folder in new:
                with contextlib.suppress(OSError):
                    folder.rmdir()


def _lifetime(walltime: float, arguments: str) -> float:
    """The seconds after which a worker retires.

    That is short enough of the walltime to allow for its start, and for handing its tasks over.
    """
    from dask.utils import parse_timedelta

    if not (chosen := _LIFETIME.search(arguments)):
        return max(0.6 * walltime, 0.94 * walltime - 90)
    try:
        return parse_timedelta(chosen[1])
    except (KeyError, ValueError, IndexError):
        raise InputError(f"--lifetime: expected a time such as 50m, not '{chosen[1]}'") from None


def _read(path: Path) -> Any:
    if path.suffix.lower() == ".toml":
        return files.read_toml(path)
    import yaml

    class Loader(yaml.SafeLoader):
        """YAML would read the walltime 12:00:00 as the number 43200."""

    def integer(loader: Loader, node: Any) -> Any:
        return node.value if ":" in node.value else loader.construct_yaml_int(node)

    Loader.add_constructor("tag:yaml.org,2002:int", integer)
    try:
        return yaml.load(files.read_text(path), Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None


def _underscored(table: Any) -> dict[str, Any]:
    return {key.lower().replace("-", "_"): value for key, value in fields.table(table).items()}


def _section(tables: Any) -> tuple[str, dict[str, Any]]:
    """The name of the batch system, and its keys with those that stand beside its section."""
    keys = _underscored(tables)
    keys |= _underscored(keys.pop("jobqueue", {}))
    systems = [name for name in keys if name in SYSTEMS]
    if len(systems) != 1:
        stray = next((key for key in keys if key not in (*_OURS, *SYSTEMS)), "")
        raise InputError(f"expected one batch system's section; {suggestion(stray, SYSTEMS)}")
    return systems[0], _underscored(keys.pop(systems[0])) | keys
