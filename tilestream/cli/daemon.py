"""The commands that run a daemon, or talk to one."""

import json
import time
from argparse import Namespace
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from tilestream.cli.display import table
from tilestream.model.errors import InputError
from tilestream.server.http.client import Client


def serve(given: Namespace) -> None:
    from tilestream.server import config, daemon

    daemon.serve(config.read_config(Path(given.config)))


def _show(jobs: Sequence[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"jobs": jobs}, indent=2))
        return
    columns = "id", "pipeline", "state", "updated", "scene", "error"
    table([columns, *([job[column] for column in columns] for job in jobs)])


def submit(given: Namespace) -> int:
    client, jobs = Client(given.server), []
    try:
        for scene in given.scene:
            where = scene if "://" in scene else str(Path(scene).absolute())
            jobs.append(
                client.request("POST", "/v1/jobs", {"scene": where, "pipeline": given.pipeline})
            )
        for n in range(len(jobs) * given.wait):
            while jobs[n]["state"] in ("queued", "running"):
                time.sleep(0.2)
                jobs[n] = client.request("GET", f"/v1/jobs/{jobs[n]['id']}")
    finally:
        if jobs:
            _show(jobs, given.json)
    return int(any(job["state"] in ("failed", "cancelled") for job in jobs))


def jobs(given: Namespace) -> None:
    client = Client(given.server)
    if given.limit < 1:
        raise InputError(f"--limit {given.limit} is not a positive number")
    asked = [(n, action) for action in ("cancel", "retry") for n in getattr(given, action)]
    found = [client.request("POST", f"/v1/jobs/{number}/{action}") for number, action in asked]
    listed = client.jobs(pipeline=given.pipeline, state=given.state, limit=min(given.limit, 1000))
    _show(found or list(islice(listed, given.limit)), given.json)
