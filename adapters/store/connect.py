"""Opens SQLite or PostgreSQL, whichever the store's location names."""

import re
from pathlib import Path

from sqlalchemy import URL, make_url

from adapters.store.database import Database
from adapters.store.sqlite import Sqlite
from domain.errors import BadInput

_SEVERAL_HOSTS = re.compile(
    r"(?P<start>postgres[^:]*://(?:[^@]*@)?)"
    r"(?P<hosts>[^/?@]*,[^/?@]*)"
    r"(?P<rest>(?:/[^@?]*)?(?:\?.*)?)"
)


def connect(location: str | Path) -> Database:
    """Returns the database at a URL or in a SQLite file. It connects when it is first used."""
    try:
        url = _to_url(location)
    except ValueError as error:
        raise BadInput(f"`store.url` is not a database URL: {error}.") from None
    if url.drivername == "sqlite":
        return Sqlite(url)
    from adapters.store.postgres import Postgres  # slow to import

    return Postgres(url)


def _to_url(location: str | Path) -> URL:
    if isinstance(location, Path):
        return URL.create("sqlite", database=str(location))
    # SQLAlchemy cannot parse libpq's `one:5432,two:5432`, so the hosts move into the query.
    if match := _SEVERAL_HOSTS.fullmatch(location):
        return make_url(match["start"] + match["rest"]).update_query_dict({"host": match["hosts"]})
    return make_url(location)
