"""A dask scheduler that is already running, and that others may be using too."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ensemble.engine.clusters.pool import Need, Pool, PoolFactory, check_workers, quiet_dask
from ensemble.errors import InputError, RunError
from ensemble.study.schema.files import read_text

_CONNECT_SECONDS = 10
_ADDRESS = re.compile(r"((tcp|tls|ws|wss|ucx)://)?[\w.:\[\]-]+:\d{1,5}")


def standing(address_or_file: str) -> PoolFactory:
    """The workers of a running scheduler. TLS certificates come from dask's own configuration."""
    address = _address(address_or_file)

    @contextlib.contextmanager
    def pool(need: Need) -> Iterator[Pool]:
        with quiet_dask():
            client = _connect(address)
            try:
                check_workers(client, need)
                yield Pool(client)
            finally:
                with contextlib.suppress(OSError):
                    client.close(timeout=2)

    return pool


def _address(given: str) -> str:
    if _ADDRESS.fullmatch(given):
        return given
    try:
        return str(json.loads(read_text(Path(given).expanduser()))["address"])
    except InputError as error:
        problem = str(error)
    except (ValueError, KeyError, TypeError):
        problem = f"{given} holds no address"
    raise InputError(f"--scheduler takes HOST:PORT or a scheduler file; {problem}")


def _connect(address: str) -> Any:
    from distributed import Client, Security

    security = Security()
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise RunError(
            f"the scheduler at {address} needs a TLS certificate, and dask's configuration has"
            " none; set distributed.comm.tls.ca-file, .client.cert and .client.key"
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Mismatched versions")
            return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RunError(
            f"cannot connect to the scheduler at {address} ({error.__cause__ or error});"
            " check that it is running, and that its protocol and certificates match"
        ) from None
