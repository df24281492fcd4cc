"""Conditions on attributes, with the two-valued logic of None."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from ._values import encode

if TYPE_CHECKING:
    from ._native import _Condition


class Condition:
    """A test of an object. Join conditions with `&` and `|`; `~` is the exact complement."""

    def __init__(self, operator: str, path: str, operands: Sequence[Any]) -> None:
        self._packed: _Condition = (operator, path, operands)

    def _join(self, operator: str, other: Condition) -> Condition:
        # A chain stays flat, however long it is.
        parts = [c._packed[2] if c._packed[0] == operator else [c._packed] for c in (self, other)]
        return Condition(operator, "", [*parts[0], *parts[1]])

    def __and__(self, other: Condition) -> Condition:
        return self._join("and", other)

    def __or__(self, other: Condition) -> Condition:
        return self._join("or", other)

    def __invert__(self) -> Condition:
        return Condition("not", "", [self._packed])

    def __bool__(self) -> NoReturn:
        raise TypeError("join conditions with &, | and ~, not with and, or and not")


class Attribute:
    """An attribute, or a path such as `album.artist.name`. Comparing it gives a `Condition`."""

    def __init__(self, path: str) -> None:
        self._path = path

    def _test(self, operator: str, *values: object) -> Condition:
        return Condition(operator, self._path, [encode(value) for value in values])

    def __eq__(self, value: object) -> Condition:  # type: ignore[override]
        return self._test("eq", value)

    def __ne__(self, value: object) -> Condition:  # type: ignore[override]
        return self._test("ne", value)

    def __lt__(self, value: object) -> Condition:
        return self._test("lt", value)

    def __le__(self, value: object) -> Condition:
        return self._test("le", value)

    def __gt__(self, value: object) -> Condition:
        return self._test("gt", value)

    def __ge__(self, value: object) -> Condition:
        return self._test("ge", value)

    def between(self, low: object, high: object) -> Condition:
        """Lies between the two values, both included."""
        return self._test("between", low, high)

    def is_in(self, values: Iterable[object]) -> Condition:
        """Equals one of the values."""
        return self._test("in", *values)

    def not_in(self, values: Iterable[object]) -> Condition:
        """Equals none of the values."""
        return self._test("not_in", *values)

    def like(self, pattern: str, *, ignore_case: bool = False) -> Condition:
        """Matches a pattern: `%` is any run, `_` one character, and a backslash escapes."""
        return self._test("ilike" if ignore_case else "like", pattern)

    def contains(self, text: str, *, ignore_case: bool = False) -> Condition:
        """Holds this plain text."""
        return self.like(f"%{_plain(text)}%", ignore_case=ignore_case)

    def startswith(self, text: str, *, ignore_case: bool = False) -> Condition:
        """Starts with this plain text."""
        return self.like(f"{_plain(text)}%", ignore_case=ignore_case)

    def endswith(self, text: str, *, ignore_case: bool = False) -> Condition:
        """Ends with this plain text."""
        return self.like(f"%{_plain(text)}", ignore_case=ignore_case)

    def any(self, *conditions: Condition) -> Condition:
        """For an association: whether some one object that it leads to passes all conditions."""
        return Condition("any", self._path, [condition._packed for condition in conditions])


def _plain(text: str) -> str:
    return text.replace("\\", "\\\\").replace("%", "\\%").replace("_", "\\_")


def attr(path: str) -> Attribute:
    """An attribute by name, or by a path through associations."""
    return Attribute(path)
