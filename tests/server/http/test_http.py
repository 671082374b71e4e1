"""The routes' answers, and their refusals."""

import base64
import json
from pathlib import Path

import jsonschema
import pytest

from tests import servers
from tests.scenes import files
from tests.server.daemons import Daemon, arrive, configure

OPENAPI = json.loads((Path(__file__).parents[3] / "schemas/openapi.json").read_text())
TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("daemon")


@pytest.fixture(scope="module")
def daemon(folder):
    (folder / "web").mkdir()
    with servers.http(folder / "web") as web:
        pipeline = {"watch": None, "roots": ["in", f"{web.url}/open"], "mosaic": None}
        with Daemon(configure(folder, pipeline)) as daemon:
            daemon.web = web
            yield daemon


def outcome(daemon, scene):
    answer = daemon.submit(scene)
    assert answer.status == 201, answer.body

    def ended():
        job = daemon.get(answer.headers["Location"])
        return job["state"] in ("done", "failed") and job

    return daemon.until(ended)


def test_jobs_are_paged_and_every_answer_follows_the_openapi(daemon, folder):
    made = [outcome(daemon, arrive(folder / "in", n).relative_to(folder)) for n in range(3)]
    again = daemon.submit(f"{folder}/in/scene-0.zarr/")
    assert (again.status, again.json) == (200, made[0])
    page, listed = {"next": "/v1/jobs?state=done&limit=2"}, []
    while page["next"]:
        page = daemon.get(page["next"])
        assert 1 <= len(page["jobs"]) <= 2
        listed += page["jobs"]
    assert listed == [job for job in daemon.get("/v1/jobs")["jobs"] if job["state"] == "done"]
    for path in (
        "/healthz",
        "/v1/jobs",
        "/v1/jobs/{id}",
        "/v1/pipelines",
        "/v1/kernels",
        "/v1/devices",
    ):
        content = OPENAPI["paths"][path]["get"]["responses"]["200"]["content"]
        answer = daemon.get(path.format(id=1))
        jsonschema.validate(answer, content["application/json"]["schema"] | OPENAPI)
        assert next(iter(answer.values()))


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "message"),
    [
        ("GET", "/v1/jobs?limit=1001", None, 400, "limit"),
        ("GET", "/v1/jobs?state=don", None, 400, "'done'"),
        ("GET", "/v1/jobs?pipeline=tset", None, 404, "did you mean 'test'"),
        ("GET", "/v1/jobs/999", None, 404, "no job 999"),
        ("GET", f"/v1/jobs/{10**30}", None, 400, "id"),
        ("DELETE", "/v1/jobs", None, 405, "Not Allowed"),
        ("POST", "/v1/jobs", {"scene": "in/absent"}, 400, "does not exist"),
        ("POST", "/v1/jobs", {"scene": "in/a\0b"}, 403, "outside"),
        ("POST", "/v1/jobs", {"scene": "in/../daemon.toml"}, 403, "outside"),
        ("POST", "/v1/jobs", {"scene": "in/../absent"}, 403, "outside"),
        ("POST", "/v1/jobs", {"scene": "zip://x::in/a.zip"}, 403, "outside"),
        ("POST", "/v1/jobs", {"scene": "in/a", "output": "b"}, 400, "output: Extra"),
        ("POST", "/v1/jobs", {"scene": "in/a", "plugins": ["b"]}, 400, "plugins: Extra"),
        ("POST", "/v1/jobs", {"scene": "x" * 70000}, 413, "65536"),
        ("POST", "/v1/jobs", b"[" * 60000, 400, "not JSON"),
        ("POST", "/v1/jobs", b"\xff", 400, "not JSON"),
        ("POST", "/v1/jobs", b'{"scene": "in/\\ud800"}', 400, "scene"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_is_told_why(daemon, method, path, body, status, message):
    answer = daemon.request(method, path, body, Content_Type="application/json")
    assert answer.status == status and message in answer.json["error"], answer


def test_links_and_redirects_do_not_lead_out_of_the_roots(daemon, folder):
    secret, inside = arrive(folder / "web/closed", 7), arrive(folder / "in", 8)
    (folder / "in/link.zarr").symlink_to(secret)
    assert daemon.submit("in/link.zarr").status == 403
    assert daemon.submit(f"{daemon.web.url}/closed/scene-7.zarr").status == 403
    (inside / "red/c/1/1").unlink()
    (inside / "red/c/1/1").symlink_to(secret / "red/c/1/1")
    assert "outside" in outcome(daemon, inside)["error"]
    assert not [request for request in daemon.web.requests if "closed" in request.path]


def test_credentials_reach_neither_the_log_nor_the_jobs_nor_the_products(daemon, folder):
    arrive(folder / "web/open", 9)
    base = daemon.web.url.replace("://", "://user:s3cret@")
    jobs = [outcome(daemon, f"{base}/open/{name}") for name in ("scene-9.zarr", "x.tif?sig=s3cret")]
    assert [job["state"] for job in jobs] == ["done", "failed"]
    stored = b"".join(files(folder / "products").values()).decode(errors="ignore")
    assert "s3cret" not in daemon.log + json.dumps(daemon.jobs()) + stored


def test_a_scenes_name_stays_text(daemon, folder):
    job = outcome(daemon, arrive(folder / "in", 10, "a\n2020 error forged\x1b[31m <b>'.zarr"))
    assert (job["state"], job["product"]) == ("done", "a_2020_error_forged_31m_b.zarr")
    daemon.until(lambda: r"a\n2020 error forged\x1b[31m <b>'.zarr" in daemon.log)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1", "Sec_Fetch_Site": "same-site"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Content_Type": "text/plain"}, 415),
        ({"Host": "localhost:5", "Origin": "http://localhost:5"}, 400),
    ],
)
def test_other_sites_cannot_submit(daemon, headers, status):
    assert daemon.request("POST", "/v1/jobs", {"scene": "in/absent"}, **headers).status == status


def test_a_token_guards_every_route_but_health_and_the_queue_has_a_limit(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    pipeline = {"backoff": 500, "patience": 0.3, "mosaic": None}
    config = configure(tmp_path, pipeline, token_file="token", max_queue=1)
    with Daemon(config, token=TOKEN) as daemon:
        for path, operations in OPENAPI["paths"].items():
            for method in operations:
                for given in (None, "Bearer wrong", "Basic !", "Bearer é"):
                    answer = daemon.request(method.upper(), path, Authorization=given)
                    assert answer.status == (200 if path == "/healthz" else 401), path
        basic = f"Basic {base64.b64encode(f'anyone:{TOKEN}'.encode()).decode()}"
        assert (
            daemon.request("GET", "/v1/jobs", Authorization=basic, Host="a.example").status == 200
        )

        daemon.until((tmp_path / "incoming").exists)
        (tmp_path / "incoming/bad.tif").write_bytes(b"rubbish" * 9)
        daemon.until(lambda: [job["failures"] for job in daemon.jobs()] == [1])
        answer = daemon.submit(arrive(tmp_path / "incoming", 0))
        assert (answer.status, "Retry-After" in answer.headers) == (429, True)
        daemon.request("POST", "/v1/jobs/1/cancel")
        daemon.reach(cancelled=1, done=1)
    assert TOKEN not in daemon.log
