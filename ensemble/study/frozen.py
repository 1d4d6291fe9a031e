"""A dict that cannot be changed."""

from typing import Any, NoReturn


class Frozen(dict[str, Any]):
    """A dict that refuses changes. As a true dict it can be copied, joined and written as JSON."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a Study cannot be edited; study.set(...) gives a changed copy")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> Any:
        return Frozen, (dict(self),)
