"""A study: everything that decides a result, checked."""

import functools
import json
import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import BeforeValidator, PlainValidator

from ensemble.errors import InputError, suggestion
from ensemble.physics.chain import Chain
from ensemble.study import fields, files, limits, names, settings
from ensemble.study.expression import Expression
from ensemble.study.kinds import KINDS
from ensemble.study.kinds.base import Kind
from ensemble.study.model import ENDS, FREQUENCIES, Model, naming

_Definition = Annotated[Any, PlainValidator(fields.definition)]
_Formula = Annotated[Any, PlainValidator(fields.formula)]
_Series = Annotated[Any, PlainValidator(fields.series)]
_Table = BeforeValidator(fields.table)


def _sites(value: Any) -> int | None:
    if fields.is_list(value):
        raise InputError("expected one number; to sweep sites, put it in [sweep]")
    return None if value is None else fields.whole(value, 2, limits.SITES)


class Study(pydantic.BaseModel):
    """The keys and tables of a study file, as keyword arguments. Bad input is an `InputError`."""

    model_config = pydantic.ConfigDict(frozen=True)

    kind: Annotated[str, PlainValidator(lambda value: fields.choice(value, KINDS))]
    sites: Annotated[int | None, PlainValidator(_sites)] = None
    realizations: Annotated[int, fields.counting(1, limits.REALIZATIONS)] = 1
    seed: Annotated[int, fields.counting(0, 2**128)] = 0
    rates: Annotated[dict[str, _Definition], _Table] = {}
    boundary: Annotated[dict[str, _Formula], BeforeValidator(lambda v: fields.table(v, ENDS))] = {}
    sweep: Annotated[dict[str, _Series], _Table] = {}
    options: Annotated[dict[str, Any], _Table] = {}
    target: Annotated[dict[str, fields.Positive], _Table] = {}

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**fields.table(tables, type(self).model_fields))
        except pydantic.ValidationError as error:
            raise fields.plainly(error) from None
        formulas = [*self.rates.values(), *self.boundary.values()]
        vars(self).update(
            rates=names.respelt(self.rates, formulas),
            sweep=names.respelt(self.sweep, formulas),
            target=names.respelt(self.target, ()),
            options=self._kind.options(),
        )
        self._check_size()
        names.check_defined(self.rates, self.sweep, self._kind)
        names.check_used(self._model, self.sweep, self._kind)
        for sites in self._lengths:
            self._model.check_lists(sites)
        for name in self.target:
            if name not in (known := self._kind.variables()):
                raise InputError(f"target.{name}: no such variable; {suggestion(name, known)}")

    def _check_size(self) -> None:
        if (self.sites is None) == ("sites" not in self.sweep):
            raise InputError("sites must be given once, at the top of the file or in [sweep]")
        if "sites" in self.sweep:
            with naming("sweep.sites"):
                self.sweep["sites"] = tuple(map(_sites, self.sweep["sites"]))
        points = math.prod(map(len, self.sweep.values()))
        if points > limits.POINTS:
            raise InputError(f"sweep: {points:,} points are over the limit of {limits.POINTS:,}")
        if points * self.realizations > limits.CELLS:
            raise InputError(
                f"{points:,} points times {self.realizations:,} realizations are over the limit"
                f" of {limits.CELLS:,} cells"
            )

    @classmethod
    def load(cls, source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Self:
        """Read a study file or a shipped example. `changes` are as for `set`."""
        return cls(**settings.changed(files.read_toml(files.find(source)), changes or {}))

    def set(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some keys changed, as by `--set`: `study.set({"sweep.w": [0.1]}, seed=2)`."""
        return type(self)(**settings.changed(self._tables(), {**(changes or {}), **more}))

    def chain(self, realization: int = 0, **point: float) -> Chain:
        """The sample behind one cell. Give a value for each swept name that the rates use."""
        given = fields.table(point, [name.lower() for name in self.sweep] or ["nothing swept"])
        for name, values in self.sweep.items():
            if name.lower() not in given and len(values) > 1 and name not in self._shared:
                raise InputError(f"{name} is swept; say which value, as {name}={values[0]}")
        values = {name.lower(): values[0] for name, values in self.sweep.items()}
        values |= {name: fields.number(value) for name, value in given.items()}
        number = fields.whole(realization, 0, limits.REALIZATIONS)
        return self._model.chain({"sites": self._lengths[0]} | values, number)

    # The rest is for the engine and the analysis, and is not public.

    @functools.cached_property
    def _kind(self) -> Kind:
        with naming("options"):
            known = KINDS[self.kind].model_fields
            if self.options and not known:
                raise InputError(f"kind {self.kind} has none")
            options = fields.table(self.options, known)
        try:
            return KINDS[self.kind](**options)
        except pydantic.ValidationError as error:
            raise fields.plainly(error, "options") from None

    @functools.cached_property
    def _model(self) -> Model:
        return Model(self.rates, self.boundary, self.sweep, self.seed)

    @property
    def _lengths(self) -> tuple[int, ...]:
        return self.sweep.get("sites", (self.sites,))

    @functools.cached_property
    def _shared(self) -> tuple[str, ...]:
        """The swept frequencies along which the chain stays the same."""
        read = {name for d in self._model.definitions.values() for name in getattr(d, "names", ())}
        swept = self.sweep if self._kind.has_frequency else ()
        return tuple(name for name in swept if name in FREQUENCIES and name not in read)

    def _point(self, swept: Mapping[str, Any]) -> dict[str, float]:
        """What decides a chain: `sites` and the swept values, by default the first of each."""
        names = (name for name in self.sweep if name not in self._shared)
        values = {name.lower(): swept.get(name, self.sweep[name][0]) for name in names}
        return {"sites": self._lengths[0]} | values

    def _tables(self) -> dict[str, Any]:
        tables = {name: getattr(self, name) for name in type(self).model_fields}
        return {name: value for name, value in tables.items() if value not in (None, {})}

    def _json(self) -> str:
        return json.dumps(self._tables())

    def _identity(self) -> dict[str, Any]:
        """What must stay the same for a store to grow, by field."""
        found = {name: getattr(self, name) for name in ("kind", "sites", "seed")}
        found |= {f"sweep.{name}": "swept" for name in self.sweep}
        found |= {f"options.{name}": value for name, value in self._kind.identity().items()}
        for name, given in self._model.definitions.items():
            is_formula = isinstance(given, Expression)
            plain = given.text if is_formula else np.asarray(given).tolist()
            found[self._model.field(name)] = plain if isinstance(plain, list) else str(plain)
        return found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Study) and self._tables() == other._tables()

    def __reduce__(self) -> Any:
        return from_json, (self._json(),)


@functools.lru_cache(maxsize=8)
def from_json(text: str) -> Study:
    return Study(**json.loads(text))
