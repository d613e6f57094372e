"""The whole store as JSON lines, which either kind of database can take back."""

import itertools
import json
from collections.abc import Callable
from typing import IO, Any

from sqlalchemy import Connection, MetaData, Table, delete, func, insert, inspect, select, text

from adapters.store.migrate import migrate
from domain.errors import BadInput, Refusal

Row = dict[str, Any]

_OF_THE_MOMENT = ("alembic_version", "processes", "hosts")
_BATCH = 1000


def dump(connection: Connection, file: IO[bytes]) -> None:
    """As it is at one moment, and in whatever version it has."""
    is_sqlite = connection.dialect.name == "sqlite"
    connection.exec_driver_sql(
        "BEGIN" if is_sqlite else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
    )
    if not inspect(connection).has_table("alembic_version"):
        raise BadInput(
            "The store is empty, so there is nothing to back up. Check --data and --config."
        )
    file.write(_line(connection.scalar(text("SELECT version_num FROM alembic_version"))))
    for table in _tables(connection):
        for row in connection.execute(select(table).execution_options(yield_per=_BATCH)):
            file.write(_line([table.name, row._asdict()]))


def load(connection: Connection, file: IO[bytes], amend_task: Callable[[Row], Row]) -> None:
    """Into the tables of the dump's own version, which are then brought up to date."""
    if inspect(connection).get_table_names():
        raise Refusal(
            "The store is not empty. Restore into a new database, before any server has started on it."
        )
    migrate(connection, json.loads(file.readline()))
    tables = {table.name: table for table in _tables(connection)}
    for table in reversed(tables.values()):  # the rows that a new store begins with
        connection.execute(delete(table))
    for name, lines in itertools.groupby(map(json.loads, file), key=lambda line: line[0]):
        rows = (amend_task(row) if name == "tasks" else row for _, row in lines)
        while batch := list(itertools.islice(rows, _BATCH)):
            connection.execute(insert(tables[name]), batch)
        if (
            connection.dialect.name == "postgresql"
            and (serial := tables[name].autoincrement_column) is not None
        ):
            connection.execute(
                select(
                    func.setval(func.pg_get_serial_sequence(name, serial.name), func.max(serial))
                )
            )
    migrate(connection)


def _tables(connection: Connection) -> list[Table]:
    (metadata := MetaData()).reflect(connection)
    return [table for table in metadata.sorted_tables if table.name not in _OF_THE_MOMENT]


def _line(value: object) -> bytes:
    return json.dumps(value, default=float).encode() + b"\n"
