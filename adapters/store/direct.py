"""Runs a statement on the driver's own cursor, for the few statements that run most often.

On SQLite, SQLAlchemy's work around a small statement takes several times as long as the statement.
"""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ClauseElement, Connection, Dialect
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler


def scalar(connection: Connection, statement: ClauseElement, values: Mapping[str, object]) -> Any:
    """Returns the statement's first value or None, and raises what `connection.scalar` would.

    The statement must be a constant, since it is compiled once and kept. `values` must have all of
    its parameters, as text, numbers or booleans, since nothing is converted on the way in or out.
    """
    dialect = connection.dialect
    sql, names = _compiled(statement, dialect, tuple(values))
    parameters = tuple([values[name] for name in names])
    driver_error = dialect.loaded_dbapi.Error
    try:
        with contextlib.closing(connection.connection.cursor()) as cursor:
            cursor.execute(sql, parameters)
            rows = cursor.fetchall()
    except driver_error as error:
        raise DBAPIError.instance(sql, parameters, error, driver_error, dialect=dialect) from error
    return rows[0][0] if rows else None


@functools.lru_cache(maxsize=64)
def _compiled(
    statement: ClauseElement, dialect: Dialect, keys: tuple[str, ...]
) -> tuple[str, Sequence[str]]:
    """Returns a statement's SQL, and the names of its parameters in order."""
    compiled = statement.compile(dialect=dialect, column_keys=list(keys))
    assert isinstance(compiled, SQLCompiler)
    assert compiled.positiontup is not None
    return compiled.string, compiled.positiontup
