"""Mooring: a persistence layer whose back end, tables and columns are chosen at run time."""

from . import errors
from ._broker import Broker
from ._conditions import Attribute, Condition, attr
from ._objects import Record
from ._query import Page, Query

__all__ = ["Attribute", "Broker", "Condition", "Page", "Query", "Record", "attr", "errors"]
