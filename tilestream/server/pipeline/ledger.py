"""The durable record of jobs, in SQLite. Any thread may use it; a change waits for the disk."""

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
# The scene is at fault; the worker died, hung or lost its device; something else is out of order.
Fault = Literal["scene", "worker", "outage"]

APPLICATION = 0x74696C65  # "tile"
# Each takes the schema to the next version. Released ones never change.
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
CLEAN = {"failures": 0, "strikes": 0, "fault": None, "error": None, "failed": None}


class Job(NamedTuple):
    """One version of one scene. `strikes` are those of its `failures` that count against it."""

    id: int
    pipeline: str
    address: bytes  # a file's name need not be text
    signature: str
    state: State
    stage: Stage
    product: str | None
    scene_id: str | None
    acquired: str | None
    ground: str | None  # equal for products on the same grid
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
        return os.fsdecode(self.address)

    @property
    def version(self) -> FileSignature:
        return FileSignature(*json.loads(self.signature))


class Ledger:
    """`listener` hears of every job that has changed, in the thread that changed it."""

    def __init__(self, path: Path, listener: Callable[[Sequence[Job]], object] = id) -> None:
        self._path, self._listener = path, listener
        self._write_lock, self._read_lock = threading.Lock(), threading.Lock()
        with self._errors():
            self._writer = self._connect()
            try:
                self._migrate()
            except BaseException:
                self._writer.close()
                raise
            self._reader = self._connect()  # so that no reader waits for the disk with a writer

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)

    def _migrate(self) -> None:
        run = self._writer.execute
        version, owner = (
            run(f"PRAGMA {p}").fetchone()[0] for p in ("user_version", "application_id")
        )
        if owner != APPLICATION and run("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"{self._path} is not tilestream's; choose another state folder")
        if version > len(MIGRATIONS):
            raise InputError(f"{self._path} is in format {version}; upgrade tilestream")
        run("PRAGMA journal_mode = WAL")
        run("PRAGMA synchronous = FULL")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            marks = f"PRAGMA user_version = {number}; PRAGMA application_id = {APPLICATION};"
            self._writer.executescript(f"BEGIN; {script} {marks} COMMIT;")

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._reader.close()
            self._writer.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise TilestreamError(f"cannot use the ledger {self._path}: {error}") from error

    def _read(self, query: str, *values: Any) -> list[Any]:
        with self._read_lock, self._errors():
            return self._reader.execute(query, values).fetchall()

    def _find(self, where: str, *values: Any) -> list[Job]:
        return list(map(Job._make, self._read(f"SELECT * FROM jobs WHERE {where}", *values)))

    @contextmanager
    def _changing(self) -> Iterator[list[Job]]:
        changed: list[Job] = []
        with self._write_lock:
            with self._errors(), self._writer:
                self._writer.execute("BEGIN IMMEDIATE")
                yield changed
            self._listener(changed)

    def _current(self, number: int | None) -> Job:
        return Job._make(
            self._writer.execute("SELECT * FROM jobs WHERE id = ?", [number]).fetchone()
        )

    def _set(self, number: int, values: dict[str, Any]) -> Job:
        named = ", ".join(f"{name} = ?" for name in (*values, "updated"))
        query = f"UPDATE jobs SET {named} WHERE id = ?"
        self._writer.execute(query, [*values.values(), time.time(), number])
        return self._current(number)

    def change(self, *changes: tuple[Job, dict[str, Any]]) -> list[Job]:
        """All at once; but not a job that has been cancelled, or otherwise moved on, meanwhile."""
        with self._changing() as changed:
            for job, values in changes:
                now = self._current(job.id)
                if (now.state, now.stage, now.signature) == (job.state, job.stage, job.signature):
                    changed.append(self._set(job.id, values))
        return changed

    def offer(
        self, pipeline: str, source: str, version: FileSignature, room: int
    ) -> tuple[Job | None, bool]:
        """The job of this version, unless the queue is full, and whether there is new work."""
        signature, now = json.dumps(version), time.time()
        with self._changing() as changed:
            last, counts = self.latest(pipeline, source), self.counts(pipeline)
            if last and not version.supersedes(last.version):
                return last, False
            if counts["queued"] + counts["running"] >= room:
                return None, False
            # A product that a mosaic may hold is never written again.
            if last and last.state != "done" and last.stage == "product":
                fresh = {"signature": signature, "state": "queued", "due": now, "revived": 0}
                fresh["created"] = now
                changed.append(self._set(last.id, CLEAN | fresh))
            else:
                columns = "pipeline, address, signature, due, created, updated"
                row = pipeline, os.fsencode(source), signature, now, now, now
                added = self._writer.execute(
                    f"INSERT INTO jobs ({columns}) VALUES (?,?,?,?,?,?)", row
                )
                changed.append(self._current(added.lastrowid))
        return changed[0], True

    def job(self, number: int) -> Job | None:
        return next(iter(self._find("id = ?", number)), None)

    def latest(self, pipeline: str, source: str) -> Job | None:
        where = "pipeline = ? AND address = ? ORDER BY id DESC LIMIT 1"
        return next(iter(self._find(where, pipeline, os.fsencode(source))), None)

    def page(
        self, pipeline: str | None, state: State | None, before: int | None, limit: int
    ) -> list[Job]:
        """The newest first. The plus keeps SQLite from an index that would need a sort."""
        terms = {"+pipeline = ?": pipeline, "state = ?": state, "id < ?": before}
        given = {term: value for term, value in terms.items() if value is not None}
        where = " AND ".join(["1", *given])
        return self._find(f"{where} ORDER BY id DESC LIMIT ?", *given.values(), limit)

    def in_state(self, pipeline: str, state: State) -> list[Job]:
        return self._find("pipeline = ? AND state = ?", pipeline, state)

    def due(self, pipeline: str, state: State, stage: Stage, limit: int) -> list[Job]:
        where = "pipeline = ? AND state = ? AND stage = ? AND due <= ? ORDER BY due LIMIT ?"
        return self._find(where, pipeline, state, stage, time.time(), limit)

    def versions(self, job: Job) -> list[Job]:
        """The other jobs whose products are of the same acquisition."""
        where = "pipeline = ? AND scene_id = ? AND acquired IS ? AND id != ? AND product NOT NULL"
        return self._find(where, job.pipeline, job.scene_id, job.acquired, job.id)

    def has_product(self, pipeline: str, name: str) -> bool:
        return bool(self._find("pipeline = ? AND product = ?", pipeline, name))

    def counts(self, pipeline: str) -> dict[State, int]:
        rows = self._read("SELECT state, jobs FROM tallies WHERE pipeline = ?", pipeline)
        return dict.fromkeys(get_args(State), 0) | dict(rows)

    def recall(self, pipeline: str, key: str) -> str | None:
        rows = self._read("SELECT value FROM notes WHERE pipeline = ? AND key = ?", pipeline, key)
        return rows[0][0] if rows else None

    def remember(self, pipeline: str, key: str, value: str) -> None:
        with self._changing():
            self._writer.execute("REPLACE INTO notes VALUES (?, ?, ?)", (pipeline, key, value))
