"""What tells a store from another that has taken its place. It survives growth."""

import uuid

from ensemble.engine.store.documents import ROOT, SPARE
from ensemble.engine.store.folder import PRIVATE, Folder

_KEY = f"{PRIVATE}/identity"


def identity_of(folder: Folder) -> str | None:
    """The text that identifies a store, or None if there is no store.

    One that has none of its own, such as a copy by xarray, goes by the stamp of a file.
    """
    if given := folder.get(_KEY):
        return given.decode(errors="replace")
    stamp = next(filter(None, map(folder.stamp, (SPARE, ROOT, ".zgroup"))), None)
    # A run may have created the store meanwhile, and then it wrote the identity first.
    given = folder.get(_KEY)
    return given.decode(errors="replace") if given else stamp


def give_identity(folder: Folder) -> None:
    """Write down the identity.

    A run does that first, so that Datasets which are open stay valid.
    """
    if not folder.get(_KEY):
        folder.put(_KEY, (identity_of(folder) or uuid.uuid4().hex).encode())
