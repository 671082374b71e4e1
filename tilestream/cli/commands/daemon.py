"""The commands that run a daemon, or talk to one."""

import json
import time
from argparse import Namespace
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from tilestream.cli.display import print_table
from tilestream.model.errors import InputError
from tilestream.server.http.client import Client

POLL_SECONDS = 0.2  # between requests for a job that is waited for
_MAX_PAGE_LENGTH = 1000  # the most jobs that the daemon gives in one answer
_JOB_COLUMNS = ("id", "pipeline", "state", "updated", "scene", "error")


def serve(args: Namespace) -> None:
    """Run the daemon until it is stopped."""
    from tilestream.server import config, daemon

    daemon.serve(config.read_config(Path(args.config)))


def submit(args: Namespace) -> int:
    """Give scenes to a daemon, and print their jobs. Fail if any has failed or is cancelled."""
    client = Client(args.server)
    submitted = []
    try:
        for scene in args.scene:
            # The daemon would take a relative path from the folder of its configuration.
            location = scene if "://" in scene else str(Path(scene).absolute())
            body = {"scene": location, "pipeline": args.pipeline}
            submitted.append(client.request("POST", "/v1/jobs", body))
        if args.wait:
            for job in submitted:
                _wait_for(job, client)
    finally:  # even after a refusal or Ctrl-C, the jobs so far are shown
        if submitted:
            _print_jobs(submitted, args.json)
    has_failures = any(job["state"] in ("failed", "cancelled") for job in submitted)
    return 1 if has_failures else 0


def _wait_for(job: dict[str, Any], client: Client) -> None:
    """Keep a job up to date, in place, until it has ended."""
    while job["state"] in ("queued", "running"):
        time.sleep(POLL_SECONDS)
        job.update(client.request("GET", f"/v1/jobs/{job['id']}"))


def jobs(args: Namespace) -> None:
    """Cancel or retry some jobs and print those, or else print the newest."""
    client = Client(args.server)
    if args.limit < 1:
        raise InputError(f"--limit {args.limit} is not a positive number")

    if args.cancel or args.retry:
        shown = [client.request("POST", f"/v1/jobs/{job_id}/cancel") for job_id in args.cancel]
        shown += [client.request("POST", f"/v1/jobs/{job_id}/retry") for job_id in args.retry]
    else:
        page_length = min(args.limit, _MAX_PAGE_LENGTH)
        newest_first = client.jobs(pipeline=args.pipeline, state=args.state, limit=page_length)
        shown = list(islice(newest_first, args.limit))
    _print_jobs(shown, args.json)


def _print_jobs(jobs: Sequence[dict[str, Any]], as_json: bool) -> None:
    """Print jobs in full as JSON, or their main fields as a table."""
    if as_json:
        print(json.dumps({"jobs": jobs}, indent=2))
        return
    rows: list[Sequence[Any]] = [_JOB_COLUMNS]
    for job in jobs:
        rows.append([job[column] for column in _JOB_COLUMNS])
    print_table(rows)
