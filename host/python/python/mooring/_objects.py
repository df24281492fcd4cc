"""Dicts and dataclasses as the native part's records, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from enum import Enum
from functools import cache
from typing import TYPE_CHECKING, Any, get_args, get_type_hints

from . import _native
from ._values import decode, encode

if TYPE_CHECKING:
    from ._native import _Record


class Record(dict[str, Any]):
    """A dict that knows its class. A loaded association is a list of records, a record or None."""

    def __init__(self, class_name: str, values: Mapping[str, Any] = {}, /, **more: Any) -> None:
        super().__init__(values, **more)
        self.class_name = class_name

    def __repr__(self) -> str:
        return f"Record({self.class_name!r}, {super().__repr__()})"


@dataclasses.dataclass
class _Loaded:
    """An object's associations as they were loaded or last saved."""

    origin: _native.Origin | None = None
    held: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of an object starts afresh.
        return (_Loaded, ())


def class_name(kind: str | type) -> str:
    """A dataclass is of the class that its `__mooring_class__` names, or else of its own name."""
    if isinstance(kind, str):
        return kind
    if not dataclasses.is_dataclass(kind):
        raise TypeError(f"{kind!r} is neither the name of a class nor a dataclass")
    return str(vars(kind).get("__mooring_class__", kind.__name__))


@cache
def _nested_types(kind: type) -> dict[str, type]:
    """The dataclass or enum that each field holds, perhaps in a list or beside None."""

    def inner(hint: Any) -> Iterable[type]:
        if isinstance(hint, type) and (dataclasses.is_dataclass(hint) or issubclass(hint, Enum)):
            yield hint
        for argument in get_args(hint):
            yield from inner(argument)

    return {name: found for name, hint in get_type_hints(kind).items() for found in inner(hint)}


def _fields(obj: Any) -> dict[str, Any]:
    if isinstance(obj, dict):
        return obj
    if dataclasses.is_dataclass(obj):
        return {field.name: getattr(obj, field.name) for field in dataclasses.fields(obj)}
    raise TypeError(f"{type(obj).__name__} is neither a dict nor a dataclass")


def _members(held: Any, many: bool) -> list[Any]:
    return [] if held is None else list(held) if many else [held]


class Packer:
    """Packs the objects of one call, asking about each class once."""

    def __init__(self, store: _native.Store) -> None:
        self._describe = cache(store.describe)

    def values(self, name: str, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
        as_json = self._describe(name)[0]
        return [(key, encode(value, key in as_json)) for key, value in values.items()]

    def pack(self, obj: Any, expected: str | None = None) -> _Record:
        name = getattr(obj, "class_name", expected) if isinstance(obj, dict) else None
        if isinstance(obj, dict) and name is None:
            raise TypeError("a plain dict has no class; write Record('Invoice', values)")
        name = name or class_name(type(obj))
        fields, loaded = dict(_fields(obj)), getattr(obj, "_mooring", _Loaded())
        links = []
        for key, target, many in self._describe(name)[1]:
            if key not in fields:
                continue
            held = fields.pop(key)
            # None in a field that was never loaded says just that.
            if held is None and (many or (key not in loaded.held and not isinstance(obj, dict))):
                continue
            members = [self.pack(member, target) for member in _members(held, many)]
            same = key in loaded.held and (many or loaded.held[key] is held)
            links.append((key, many, members, same))
        return (name, self.values(name, fields), links, loaded.origin)


def unpack(record: _Record, kind: type | None) -> Any:
    """A new object: a dataclass of this type, or a `Record`."""
    if kind is None:
        obj = Record(record[0])
        refill(obj, record, keep_members=False)
        return obj
    fields = _unpacked(record, kind)
    wanted = [field for field in dataclasses.fields(kind) if field.name in fields]
    obj = kind(**{field.name: fields[field.name] for field in wanted if field.init})
    _assign(obj, record, {field.name: fields[field.name] for field in wanted if not field.init})
    return obj


def _unpacked(record: _Record, kind: type | None) -> dict[str, Any]:
    types = _nested_types(kind) if kind else {}
    fields = {name: decode(value) for name, value in record[1]}
    for name, nested in types.items():
        if issubclass(nested, Enum) and fields.get(name) is not None:
            fields[name] = nested(fields[name])
    for name, many, members, _ in record[2]:
        made = [unpack(member, types.get(name)) for member in members]
        fields[name] = made if many else next(iter(made), None)
    return fields


def refill(obj: Any, record: _Record, keep_members: bool) -> None:
    """Gives an object what a call made of it. After a write, its members stay the same objects."""
    kind = None if isinstance(obj, dict) else type(obj)
    if keep_members:
        for name, many, members, _ in record[2]:
            for own, member in zip(_members(_fields(obj)[name], many), members, strict=True):
                refill(own, member, keep_members)
    fields = _unpacked((record[0], record[1], [] if keep_members else record[2], None), kind)
    _assign(obj, record, {k: v for k, v in fields.items() if kind is None or hasattr(obj, k)})


def _assign(obj: Any, record: _Record, fields: dict[str, Any]) -> None:
    if isinstance(obj, dict):
        obj.update(fields)
    else:
        for name, value in fields.items():
            object.__setattr__(obj, name, value)
    # A plain dict, or a dataclass with slots, has no place to remember in.
    if record[2] and hasattr(obj, "__dict__"):
        now = _fields(obj)
        held = {name: now[name] for name, *_ in record[2] if name in now}
        vars(obj)["_mooring"] = _Loaded(record[3], held)
