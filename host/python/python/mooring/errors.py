"""An exception class for each kind of error. The same fault raises the same on every back end."""

from typing import ClassVar


class Error(Exception):
    """What all of Mooring's errors are."""

    kind: ClassVar[str]
    class_name: str | None = None
    attribute: str | None = None
    key: str | None = None
    mechanism: str | None = None
    engine: tuple[str, str] | None = None
    """The engine's own code and text."""
    retryable: bool = False
    """Whether running the whole transaction again is safe and may succeed."""


class DatabaseError(Error):
    """The store reported a fault that has no kind of its own."""

    kind = "Database"


class UniqueViolation(Error):
    """A primary or unique key already holds the value."""

    kind = "UniqueViolation"


class ForeignKeyViolation(Error):
    """A row refers to a missing row, or is still referred to."""

    kind = "ForeignKeyViolation"


class NotNullViolation(Error):
    """A required value is NULL."""

    kind = "NotNullViolation"


class CheckViolation(Error):
    """A check constraint of the store refused the row."""

    kind = "CheckViolation"


class Conflict(Error):
    """An optimistic lock failed: the object was changed or deleted since it was read."""

    kind = "Conflict"
    deleted: bool = False
    """Whether it was deleted, and not only changed."""


class Locked(Error):
    """Someone else holds a lock, and the caller chose not to wait or cannot."""

    kind = "Locked"


class Deadlock(Error):
    """The store ended the transaction to break a deadlock or keep its isolation level."""

    kind = "Deadlock"


class Timeout(Error):
    """A wait for a lock, a statement, a server or the pool ran out."""

    kind = "Timeout"


class ConnectionLost(Error):
    """The server cannot be reached, or the connection broke before anything was committed."""

    kind = "ConnectionLost"


class OutcomeUnknown(Error):
    """The connection broke during a commit, which may or may not have happened."""

    kind = "OutcomeUnknown"


class InvalidValue(Error):
    """The caller gave a value that does not fit."""

    kind = "InvalidValue"


class InvalidData(Error):
    """The store holds something that does not fit its map, or a damaged file."""

    kind = "InvalidData"


class Unsupported(Error):
    """The back end, or the current state, does not allow this."""

    kind = "Unsupported"


class ConfigError(Error):
    """A setting is wrong, or the login, database or certificate."""

    kind = "Config"


class MappingError(Error):
    """A map contradicts itself, a struct or the schema: also a missing table or column."""

    kind = "Mapping"


class PluginError(Error):
    """A plugin cannot be found or loaded, broke its contract, or panicked."""

    kind = "Plugin"


class IoError(Error):
    """A file could not be read or written."""

    kind = "Io"


class NotFound(Error):
    """No object has the key."""

    kind = "NotFound"


class NotLoaded(Error):
    """An association was read before it was loaded."""

    kind = "NotLoaded"


class InvalidQuery(Error):
    """A criteria, expression or cursor token is malformed."""

    kind = "InvalidQuery"


class ValidationError(Error):
    """A class's own rules refused the object."""

    kind = "Validation"


class TransactionError(Error):
    """A transaction was used against its rules: it had failed, is read-only, or is missing."""

    kind = "Transaction"


_BY_KIND = {error.kind: error for error in Error.__subclasses__()}


def _make(
    kind: str,
    message: str,
    about: tuple[str | None, str | None, str | None, str | None],
    engine: tuple[str, str] | None,
    retryable: bool,
    deleted: bool,
) -> Error:
    error = _BY_KIND.get(kind, DatabaseError)(message)
    error.class_name, error.attribute, error.key, error.mechanism = about
    error.engine, error.retryable = engine, retryable
    if isinstance(error, Conflict):
        error.deleted = deleted
    return error
