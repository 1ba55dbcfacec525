"""The SQL databases of MLflow and Optuna: where they lie, and taking turns at them."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock
from sqlalchemy import URL, NullPool, create_engine, make_url, text

from dist_train.common.storage import fingerprint, replacing

ADVISORY_KEY = 0x64697374  # any number, as long as every process locks the same one


def sqlite_uri(path: Path) -> str:
    return URL.create("sqlite", database=str(path.absolute())).render_as_string()


def sqlite_file(uri: str) -> Path | None:
    """The file that a URI of SQLite names."""
    name = make_url(uri).database if uri.startswith("sqlite") else None
    is_path = name and not name.startswith((":memory:", "file:"))
    return Path(str(name)).absolute() if is_path else None


@contextmanager
def exclusive(uri: str, longest: int = 60) -> Iterator[None]:
    """Keep other processes out of this block for the same database. A dead one frees it.

    With SQLite and PostgreSQL that holds on every machine, and with others on this one.
    PostgreSQL also drops a process that is frozen or cut off in it for `longest` seconds.
    """
    if uri.startswith("postgresql"):
        with create_engine(uri, poolclass=NullPool).begin() as connection:
            limit = "SELECT set_config('idle_in_transaction_session_timeout', :limit, true)"
            connection.execute(text(limit), {"limit": f"{longest}s"})
            connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": ADVISORY_KEY})
            yield
        return
    if file := sqlite_file(uri):
        lock = Path(f"{file.resolve()}.lock")
    else:
        place = make_url(uri).set(query={}).render_as_string(hide_password=True)
        lock = Path(tempfile.gettempdir(), f"dist-train-{fingerprint({'place': place})}.lock")
    lock.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(lock):
        yield


@contextmanager
def opening(uri: str, make_tables: Callable[[str], object]) -> Iterator[None]:
    """Open a database alone, as neither library can make its tables beside another process.

    A new SQLite file appears only once it has them all, since half a schema never opens again.
    """
    with exclusive(uri, longest=300):
        if (file := sqlite_file(uri)) and not file.exists():
            with replacing(file.resolve()) as scratch:
                make_tables(sqlite_uri(scratch))
        yield
