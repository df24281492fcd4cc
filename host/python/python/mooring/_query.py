"""Criteria: which objects of a class are meant, and in what order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _native
from ._conditions import Condition, attr
from ._objects import Packer, Record, unpack

if TYPE_CHECKING:
    from ._native import _Condition, _Query, _Record

T = TypeVar("T")

_STREAM_PAGE = 1000


@dataclass(frozen=True)
class Page(Generic[T]):
    """One page of a cursor, with the tokens of the pages after and before it."""

    items: list[T]
    next_token: str | None
    previous_token: str | None


@dataclass(frozen=True)
class Query(Generic[T]):
    """What `Broker.find` gives. Each step makes a new one; iterating reads page by page."""

    _store: Callable[[], _native.Store]
    _class: str
    _kind: type | None
    _conditions: tuple[_Condition, ...] = ()
    _order: tuple[str, ...] = ()
    _with: tuple[str, ...] = ()
    _limit: int | None = None
    _offset: int = 0
    _deleted: bool = False

    def where(self, /, *conditions: Condition | str, **equal: object) -> Query[T]:
        """Keeps what passes all of: conditions, texts such as "total > 100", and equalities.

        A user's value belongs in a condition or an equality, never in a text.
        """
        every = [*conditions, *(attr(name) == value for name, value in equal.items())]
        packed = [("text", c, ()) if isinstance(c, str) else c._packed for c in every]
        return replace(self, _conditions=(*self._conditions, *packed))

    def order_by(self, *terms: str) -> Query[T]:
        """Orders by terms such as "total desc", and then by key."""
        return replace(self, _order=self._order + terms)

    def load(self, *associations: str) -> Query[T]:
        """Loads associations too, or paths of them such as "lines.track"."""
        return replace(self, _with=self._with + associations)

    def limit(self, count: int) -> Query[T]:
        """Gives at most this many."""
        return replace(self, _limit=count)

    def offset(self, count: int) -> Query[T]:
        """Skips this many."""
        return replace(self, _offset=count)

    def with_deleted(self) -> Query[T]:
        """Includes the objects that are marked as deleted."""
        return replace(self, _deleted=True)

    def _packed(self) -> _Query:
        paging = (self._limit, self._offset)
        return (self._class, self._conditions, self._order, self._with, *paging, self._deleted)

    def _objects(self, records: list[_Record]) -> list[T]:
        return [unpack(record, self._kind) for record in records]

    def all(self) -> list[T]:
        """All the objects."""
        return self._objects(self._store().all(self._packed()))

    def first(self) -> T | None:
        """The first object."""
        return next(iter(self.limit(0 if self._limit == 0 else 1).all()), None)

    def count(self) -> int:
        """Their number, without loading them."""
        return self._store().count(self._packed())

    def select(self, terms: str) -> list[Record]:
        """Some attributes or aggregates, such as "country, sum(total)", grouped by the former."""
        return [unpack(record, None) for record in self._store().select(self._packed(), terms)]

    def page(self, token: str | None = None, *, size: int | None = None) -> Page[T]:
        """The page that a token names, or the first."""
        records, after, before = self._store().page(self._packed(), size, token)
        return Page(self._objects(records), after, before)

    def __iter__(self) -> Iterator[T]:
        if self._limit is not None or self._offset:
            yield from self.all()
            return
        page = self.page(size=_STREAM_PAGE)
        yield from page.items
        while page.next_token:
            page = self.page(page.next_token, size=_STREAM_PAGE)
            yield from page.items

    def update(self, /, *formulas: str, **values: Any) -> int:
        """Sets attributes to values, or by formulas such as "qty = qty + 1". Gives the count."""
        store = self._store()
        return store.update(self._packed(), formulas, Packer(store).values(self._class, values))

    def delete(self) -> int:
        """Deletes the objects, and gives their number."""
        return self._store().delete(self._packed())
