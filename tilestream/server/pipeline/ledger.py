"""The ledger: the durable record of jobs, in SQLite."""

import json
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.sources.base import FileSignature

State = Literal["queued", "running", "done", "failed", "cancelled"]
Stage = Literal["product", "mosaic"]
# What is to blame for a failure:
# - "scene": the scene itself, or a setting that does not suit it;
# - "worker": the worker died, hung or lost its device;
# - "outage": something else is out of order, such as a disk or a bucket.
Fault = Literal["scene", "worker", "outage"]

APPLICATION_ID = 0x74696C65  # "tile" in ASCII, which marks a database as tilestream's

# Each script takes the schema to the next version. Released ones never change. The tables are:
# - jobs, whose columns `Job` explains;
# - notes, for values that a pipeline must remember across restarts;
# - tallies, with the number of jobs in each state, which triggers keep current.
MIGRATIONS = [
    """
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, pipeline TEXT NOT NULL,
        address BLOB NOT NULL, signature TEXT NOT NULL,
        state TEXT NOT NULL DEFAULT 'queued', stage TEXT NOT NULL DEFAULT 'product',
        product TEXT COLLATE NOCASE, scene_id TEXT, acquired TEXT, ground TEXT,
        failures INTEGER NOT NULL DEFAULT 0, strikes INTEGER NOT NULL DEFAULT 0,
        revived INTEGER NOT NULL DEFAULT 0, fault TEXT, error TEXT, failed REAL,
        warnings TEXT NOT NULL DEFAULT '[]',
        due REAL NOT NULL, created REAL NOT NULL, updated REAL NOT NULL
    );
    CREATE INDEX by_address ON jobs (pipeline, address);
    CREATE INDEX by_turn ON jobs (pipeline, state, stage, due);
    CREATE INDEX by_state ON jobs (state);
    CREATE INDEX by_scene ON jobs (pipeline, scene_id);
    CREATE UNIQUE INDEX by_product ON jobs (pipeline, product);
    CREATE TABLE notes (pipeline TEXT, key TEXT, value TEXT, PRIMARY KEY (pipeline, key));
    CREATE TABLE tallies (pipeline TEXT, state TEXT, jobs INTEGER, PRIMARY KEY (pipeline, state));
    CREATE TRIGGER came AFTER INSERT ON jobs BEGIN
        INSERT INTO tallies VALUES (new.pipeline, new.state, 1)
            ON CONFLICT (pipeline, state) DO UPDATE SET jobs = jobs + 1;
    END;
    CREATE TRIGGER moved AFTER UPDATE OF state ON jobs BEGIN
        UPDATE tallies SET jobs = jobs - 1 WHERE pipeline = old.pipeline AND state = old.state;
        INSERT INTO tallies VALUES (new.pipeline, new.state, 1)
            ON CONFLICT (pipeline, state) DO UPDATE SET jobs = jobs + 1;
    END;
    """
]

# The values of the columns of a job that has not failed.
NO_FAILURES = {"failures": 0, "strikes": 0, "fault": None, "error": None, "failed": None}


class Job(NamedTuple):
    """One version of one scene on its way through a pipeline: a row of the table `jobs`.

    The fields are the table's columns, in their order. Times are in seconds since 1970.

    Attributes
    ----------
    address
        The scene's path or URL. It is in bytes, since a file's name need not be text.
    signature
        The `FileSignature` of this version, as JSON.
    state, stage
        How the job stands, and the step that it is at or ended at. It stays "running" while its
        product waits for the next update of the mosaic.
    product
        The product's name in the pipeline's folder of products. It is None before the first try,
        and after a later version has replaced the product.
    scene_id, acquired
        The scene's id and its time in ISO 8601, which are known once the product is made.
    ground
        The product's grid, as text that is equal for products on the same grid.
    failures
        The failed tries at this stage.
    strikes
        The counted failures: those of `failures` that count towards the pipeline's `attempts`.
    revived
        1 if the job has had its one extra round for another job's success, and otherwise 0.
    fault, error, failed
        The blame for the last failure, its message and its time.
    warnings
        A list of messages, as JSON.
    due
        The earliest time of the next try.
    created, updated
        When this version was offered, and when the row last changed.
    """

    id: int
    pipeline: str
    address: bytes
    signature: str
    state: State
    stage: Stage
    product: str | None
    scene_id: str | None
    acquired: str | None
    ground: str | None
    failures: int
    strikes: int
    revived: int
    fault: Fault | None
    error: str | None
    failed: float | None
    warnings: str
    due: float
    created: float
    updated: float

    @property
    def source(self) -> str:
        """The scene's path or URL as text, with any credentials."""
        return os.fsdecode(self.address)

    @property
    def version(self) -> FileSignature:
        """The signature of the scene's files when it was offered."""
        return FileSignature(*json.loads(self.signature))


# A job as it was read, and new values for some of its columns.
JobChange = tuple[Job, dict[str, Any]]


class OfferResult(NamedTuple):
    """What became of a scene that was offered to the ledger."""

    job: Job | None  # None if the queue is full
    is_new: bool  # whether the offer made work


class Ledger:
    """The jobs of all pipelines. Any thread may use it, and a change waits for the disk.

    `listener` is called with the jobs of each change, in the thread that made the change.
    """

    def __init__(
        self, path: Path, listener: Callable[[Sequence[Job]], object] | None = None
    ) -> None:
        self._path = path
        self._listener = listener
        self._write_lock = threading.Lock()
        self._read_lock = threading.Lock()
        with self._sqlite_errors():
            self._writer = self._connect()
            try:
                self._migrate()
            except BaseException:
                self._writer.close()
                raise
            self._reader = self._connect()  # so that no reader waits for the disk with a writer

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._reader.close()
            self._writer.close()

    def offer(
        self, pipeline: str, source: str, version: FileSignature, max_queue: int
    ) -> OfferResult:
        """Queue a version of a scene, unless it has a job or `max_queue` jobs are unfinished."""
        signature = json.dumps(version)
        now = time.time()
        with self._transaction() as changed:
            previous = self.latest(pipeline, source)
            if previous and not version.supersedes(previous.version):
                return OfferResult(previous, is_new=False)
            counts = self.counts(pipeline)
            if counts["queued"] + counts["running"] >= max_queue:
                return OfferResult(None, is_new=False)

            # The previous job is reused only if its product is not made yet, since a product that
            # a mosaic may hold is never written again.
            if previous and previous.state != "done" and previous.stage == "product":
                values = {
                    "signature": signature,
                    "state": "queued",
                    "due": now,
                    "revived": 0,
                    "created": now,
                }
                job = self._update(previous.id, NO_FAILURES | values)
            else:
                job = self._insert(pipeline, source, signature, now)
            changed.append(job)
        return OfferResult(job, is_new=True)

    def change(self, *changes: JobChange) -> list[Job]:
        """Change jobs in one transaction, and return those that were changed, as they are now.

        A job is left alone if its state, stage or version has changed since it was read, as when
        it has been cancelled.
        """
        with self._transaction() as changed:
            for job, values in changes:
                current = self._reread(job.id)
                is_as_read = (
                    current.state == job.state
                    and current.stage == job.stage
                    and current.signature == job.signature
                )
                if is_as_read:
                    changed.append(self._update(job.id, values))
        return changed

    def job(self, job_id: int) -> Job | None:
        """Return the job of this id, if there is one."""
        jobs = self._select_jobs("id = ?", job_id)
        return jobs[0] if jobs else None

    def latest(self, pipeline: str, source: str) -> Job | None:
        """Return the newest job of the scene at a path or URL, if it has any."""
        where = "pipeline = ? AND address = ? ORDER BY id DESC LIMIT 1"
        jobs = self._select_jobs(where, pipeline, os.fsencode(source))
        return jobs[0] if jobs else None

    def page(
        self, pipeline: str | None, state: State | None, before: int | None, limit: int
    ) -> list[Job]:
        """Return jobs whose ids are below `before`, the newest first. None filters nothing."""
        # The plus keeps SQLite from using an index that would then need a sort.
        filters = {"+pipeline = ?": pipeline, "state = ?": state, "id < ?": before}
        conditions = {sql: value for sql, value in filters.items() if value is not None}
        where = " AND ".join(conditions) or "1"  # which is SQL for true
        return self._select_jobs(f"{where} ORDER BY id DESC LIMIT ?", *conditions.values(), limit)

    def in_state(self, pipeline: str, state: State) -> list[Job]:
        """Return all of a pipeline's jobs that are in one state."""
        return self._select_jobs("pipeline = ? AND state = ?", pipeline, state)

    def due(self, pipeline: str, state: State, stage: Stage, limit: int) -> list[Job]:
        """Return jobs whose time to be tried has come, the longest overdue first."""
        where = "pipeline = ? AND state = ? AND stage = ? AND due <= ? ORDER BY due LIMIT ?"
        return self._select_jobs(where, pipeline, state, stage, time.time(), limit)

    def other_versions(self, job: Job) -> list[Job]:
        """Return the other jobs that have a product of a scene with the same id and time."""
        where = "pipeline = ? AND scene_id = ? AND acquired IS ? AND id != ? AND product NOT NULL"
        return self._select_jobs(where, job.pipeline, job.scene_id, job.acquired, job.id)

    def has_product(self, pipeline: str, name: str) -> bool:
        """Return whether a job's product has this name, in upper or lower case."""
        return bool(self._select_jobs("pipeline = ? AND product = ?", pipeline, name))

    def counts(self, pipeline: str) -> dict[State, int]:
        """Return the number of a pipeline's jobs in every state."""
        rows = self._select("SELECT state, jobs FROM tallies WHERE pipeline = ?", pipeline)
        return dict.fromkeys(get_args(State), 0) | dict(rows)

    def recall(self, pipeline: str, key: str) -> str | None:
        """Return what `remember` stored under a key, or None."""
        rows = self._select("SELECT value FROM notes WHERE pipeline = ? AND key = ?", pipeline, key)
        return rows[0][0] if rows else None

    def remember(self, pipeline: str, key: str, value: str) -> None:
        """Store a value for a pipeline, in place of any earlier one under that key."""
        with self._transaction():
            self._writer.execute("REPLACE INTO notes VALUES (?, ?, ?)", (pipeline, key, value))

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)

    def _migrate(self) -> None:
        """Bring the schema up to date. Refuse another program's database, or a later release's."""
        execute = self._writer.execute
        (version,) = execute("PRAGMA user_version").fetchone()
        (application_id,) = execute("PRAGMA application_id").fetchone()
        if application_id != APPLICATION_ID:
            has_tables = execute("SELECT 1 FROM sqlite_master").fetchone()
            if has_tables:
                raise InputError(f"{self._path} is not tilestream's; choose another state folder")
        if version > len(MIGRATIONS):
            raise InputError(f"{self._path} is in format {version}; upgrade tilestream")

        execute("PRAGMA journal_mode = WAL")
        execute("PRAGMA synchronous = FULL")
        for new_version, script in enumerate(MIGRATIONS[version:], version + 1):
            self._writer.executescript(
                f"BEGIN; {script} PRAGMA user_version = {new_version}; "
                f"PRAGMA application_id = {APPLICATION_ID}; COMMIT;"
            )

    @contextmanager
    def _sqlite_errors(self) -> Iterator[None]:
        """Report SQLite's errors in the block as tilestream's, with the ledger's path."""
        try:
            yield
        except sqlite3.Error as error:
            raise TilestreamError(f"cannot use the ledger {self._path}: {error}") from error

    def _select(self, query: str, *values: Any) -> list[Any]:
        """Return the rows of a query, as of the last transaction that was committed."""
        with self._read_lock, self._sqlite_errors():
            return self._reader.execute(query, values).fetchall()

    def _select_jobs(self, where: str, *values: Any) -> list[Job]:
        rows = self._select(f"SELECT * FROM jobs WHERE {where}", *values)
        return list(map(Job._make, rows))

    @contextmanager
    def _transaction(self) -> Iterator[list[Job]]:
        """Run the block as one transaction, and give it a list for the jobs that it changes.

        The listener hears of those after the commit. The lock is still held then, so that it
        hears of changes in their order.
        """
        changed: list[Job] = []
        with self._write_lock:
            with self._sqlite_errors(), self._writer:
                self._writer.execute("BEGIN IMMEDIATE")
                yield changed
            if self._listener:
                self._listener(changed)

    def _reread(self, job_id: int | None) -> Job:
        """Return a job as it stands within the open transaction."""
        row = self._writer.execute("SELECT * FROM jobs WHERE id = ?", [job_id]).fetchone()
        return Job._make(row)

    def _insert(self, pipeline: str, source: str, signature: str, now: float) -> Job:
        """Add a queued job within the open transaction, and return it."""
        cursor = self._writer.execute(
            "INSERT INTO jobs (pipeline, address, signature, due, created, updated) "
            "VALUES (?, ?, ?, ?, ?, ?)",
            (pipeline, os.fsencode(source), signature, now, now, now),
        )
        return self._reread(cursor.lastrowid)

    def _update(self, job_id: int, values: dict[str, Any]) -> Job:
        """Set some columns of a job within the open transaction, and return the job."""
        assignments = ", ".join(f"{column} = ?" for column in (*values, "updated"))
        query = f"UPDATE jobs SET {assignments} WHERE id = ?"
        self._writer.execute(query, [*values.values(), time.time(), job_id])
        return self._reread(job_id)
