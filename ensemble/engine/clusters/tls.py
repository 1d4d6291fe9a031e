"""The certificate by which a run's scheduler and its batch jobs know each other."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ensemble.engine.clusters.cluster_file import ClusterFile
from ensemble.errors import InputError


def keys_in(folder: Path) -> Any:
    from distributed import Security

    names = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    roles = ("client", "scheduler", "worker")
    paths = {f"tls_{role}_{what}": path for role in roles for what, path in names.items()}
    return Security(require_encryption=True, tls_ca_file=names["cert"], **paths)


@contextlib.contextmanager
def for_one_run(file: ClusterFile) -> Iterator[Any]:
    """A certificate for this run alone, in a folder that only the user can enter."""
    from distributed import Security

    if not file.uses_tls:
        yield None
        return
    parent = Path(os.path.expandvars(file.key_folder)).expanduser().absolute()
    try:
        made = Security.temporary()
        folder = tempfile.TemporaryDirectory(prefix=".ensemble-keys-", dir=parent)
    except ImportError:
        raise InputError("TLS needs the hpc extra: pip install '.[hpc]'") from None
    except OSError as error:
        raise InputError(
            f"cannot keep TLS keys in {parent}: {error.strerror}; set shared-temp-directory to a"
            " folder that the nodes can read"
        ) from None
    with folder as path:
        for name, content in (("cert.pem", made.tls_ca_file), ("key.pem", made.tls_worker_key)):
            Path(path, name).touch(mode=0o600)
            Path(path, name).write_text(content)
        yield keys_in(Path(path))
