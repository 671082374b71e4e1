import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilestream import InputError, TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.pipeline import retries
from tilestream.server.pipeline.ledger import Ledger
from tilestream.server.sources.base import FileSignature

STATES = ["queued", "running", "done", "failed", "cancelled"]


def version(number):
    return FileSignature(1, float(number), str(number))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.sampled_from(STATES))))
def test_the_tallies_follow_the_jobs_and_a_known_version_makes_no_work(tmp_path_factory, steps):
    with closing(Ledger(tmp_path_factory.mktemp("state") / "ledger")) as ledger:
        for scene, number, state in steps[:8]:
            job, _ = ledger.offer("a", f"/{scene}", version(number), 99)
            assert ledger.offer("a", f"/{scene}", version(number), 99) == (job, False)
            ledger.change((job, {"state": state}))
        states = Counter(job.state for job in ledger.page("a", None, None, 99))
        assert Counter(ledger.counts("a")) == states


def test_a_result_is_dropped_if_its_job_was_cancelled_or_its_scene_changed_meanwhile(tmp_path):
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        jobs = [ledger.offer("a", scene, version(1), 9)[0] for scene in "xy"]
        running = ledger.change(*((job, {"state": "running"}) for job in jobs))
        ledger.change((running[0], {"state": "cancelled"}))
        ledger.offer("a", "y", version(2), 9)
        assert ledger.change(*((job, {"state": "done"}) for job in running)) == []
        assert [ledger.job(n).state for n in (1, 2)] == ["cancelled", "queued"]


@pytest.mark.parametrize(
    ("fault", "others_succeed", "tries"),
    [("scene", False, 4), ("worker", False, 4), ("outage", True, 5), ("outage", False, None)],
)
def test_only_an_outage_that_spares_the_others_sets_a_scene_aside(
    tmp_path, fault, others_succeed, tries
):
    pipeline, waits = Pipeline(name="a", watch="in", products="out"), []
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        job, _ = ledger.offer("a", "x", version(1), 9)
        while job.state == "queued" and job.failures < 9:
            values = retries.after_failure(
                pipeline, job, fault, "why", job.updated * others_succeed
            )
            (job,) = ledger.change((job, values))
            waits.append(round(job.due - job.failed))
    assert waits == [1, 2, 4, 8, 16, 32, 64, 64, 64][:tries]


def test_a_ledger_of_format_1_still_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger")) as old:
        old.executescript((Path(__file__).parents[2] / "fixtures/ledger-format-1.sql").read_text())
    with closing(Ledger(tmp_path / "ledger")) as ledger:
        assert ledger.counts("europe") == dict.fromkeys(STATES, 1)
        job = ledger.latest("europe", "/data/incoming/done.tar")
        assert (job.state, job.product, job.version) == ("done", "done.zarr", version(1))
        assert ledger.recall("europe", "method") == "abc"
        assert ledger.offer("europe", "/data/incoming/new.tar", version(1), 9)[0].id == 6


def test_a_ledger_that_is_later_foreign_or_damaged_is_left_alone(tmp_path):
    Ledger(tmp_path / "later").close()
    for name, script in (("later", "PRAGMA user_version = 99"), ("foreign", "CREATE TABLE t (a)")):
        with closing(sqlite3.connect(tmp_path / name)) as other:
            other.execute(script)
    (tmp_path / "damaged").write_bytes(b"rubbish" * 99)
    for name, kind, message in (
        ("later", InputError, "format 99; upgrade"),
        ("foreign", InputError, "not tilestream's"),
        ("damaged", TilestreamError, "not a database"),
    ):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(kind, match=message):
            Ledger(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
