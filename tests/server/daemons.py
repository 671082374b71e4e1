"""A real daemon in a process of its own, on a free port of loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

from tests.forks import Forked
from tests.scenes import landsat, store

PIPELINE = {"name": "test", "watch": "incoming", "products": "products"}
PIPELINE |= {"set": {"water_vapour": 2}, "outputs": ["lst"]}
PIPELINE |= {"settle": 0.1, "interval": 0.05, "backoff": 0.05, "attempts": 2}
MOSAIC = {"output": "mosaic.zarr", "crs": "EPSG:32633", "resolution": 30, "period": "month"}
MOSAIC |= {"bounds": [400000, 5591000, 412000, 5600000], "gather": 0.2}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k} = {toml(v)}" for k, v in value.items() if v is not None) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(str(value) if isinstance(value, Path) else value)


def configure(folder, *pipelines, **top):
    """Each pipeline is what differs from PIPELINE, and its mosaic from MOSAIC; None takes out."""
    listed = [
        PIPELINE | p | {"mosaic": None if (m := p.get("mosaic", {})) is None else MOSAIC | m}
        for p in pipelines or [{}]
    ]
    path, top = Path(folder, "daemon.toml"), {"listen": "127.0.0.1:0", **top, "pipeline": listed}
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in top.items()))
    return path


def arrive(folder, number, name=None, **attrs):
    """A scene that overlaps its neighbours, moved in whole. Four are of each month."""
    place = {"west": 400000 + 900 * (number % 7), "north": 5600000 - 450 * (number % 12)}
    dataset, (years, month) = landsat(seed=number, **place), divmod(2 + number // 4, 12)
    day = f"{2020 + years}-{1 + month:02}-{1 + number % 4:02}T10:00:00Z"
    dataset.attrs |= {"id": f"scene-{number}", "datetime": day, **attrs}
    place = Path(folder, name or f"scene-{number}.zarr")
    place.parent.mkdir(parents=True, exist_ok=True)
    return store(dataset, place.with_name(f".{number}")).rename(place)


def until(condition, seconds=120, explain=str):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s\n{explain()}"
        time.sleep(0.03)
    return found


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Daemon:
    """`with Daemon(configure(folder)) as daemon:` waits until it listens, and kills it after.

    In a test it is a fork, unless `afresh`, `env` or `before` asks for a new interpreter.
    """

    def __init__(self, config, env=None, token=None, before=(), afresh=False):
        self._afresh = afresh or env or before or "PYTEST_CURRENT_TEST" not in os.environ
        self.config, self._env, self._token, self._before = config, env or {}, token, before
        self._log = Path(config).with_name("daemon.log")

    @property
    def log(self):
        return self._log.read_text()

    def launch(self):
        line = [*self._before, sys.executable, "-m", "tilestream", "serve", self.config]
        with self._log.open("ab") as log:
            self._start = log.tell()
            self.process = (
                subprocess.Popen(line, stdout=log, stderr=log, env=os.environ | self._env)
                if self._afresh
                else Forked(line[-2:], self._log, self._log, workers=3)
            )

    def ready(self):
        def port():
            assert self.process.poll() is None, self.log
            return re.search(
                rb"listening on http://.*:(\d+)", self._log.read_bytes()[self._start :]
            )

        self.port = int(self.until(port)[1])
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        self.launch()
        try:
            self.ready()
        except BaseException:
            self.stop(signal.SIGKILL)
            raise
        return self

    def __exit__(self, *error):
        self.stop(signal.SIGKILL)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(90)

    def until(self, condition, seconds=120):
        return until(condition, seconds, lambda: self.log[-4000:])

    def request(self, method, path, body=None, **headers):
        usual = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        if isinstance(body, dict):
            body, usual["Content-Type"] = json.dumps(body), "application/json"
        given = usual | {name.replace("_", "-"): value for name, value in headers.items()}
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(method, path, body, {k: v for k, v in given.items() if v})
            answer = connection.getresponse()
            return Answer(answer.status, dict(answer.headers), answer.read())
        finally:
            connection.close()

    def get(self, path):
        answer = self.request("GET", path)
        assert answer.status == 200, answer.body
        return answer.json

    def submit(self, scene, **more):
        return self.request("POST", "/v1/jobs", {"scene": str(scene), **more})

    def jobs(self):
        """The oldest first."""
        return self.get("/v1/jobs")["jobs"][::-1]

    def pipeline(self, number=0):
        return self.get("/v1/pipelines")["pipelines"][number]

    def reach(self, **counts):
        """Waits until just so many jobs are in each state, and returns the jobs."""

        def reached():
            jobs = self.jobs()
            return sorted(job["state"] for job in jobs) == wanted and jobs

        wanted = sorted(state for state, count in counts.items() for _ in range(count))
        return self.until(reached)

    def kill_worker(self):
        if pid := self.pipeline()["worker"]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return pid
