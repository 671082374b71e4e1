"""A small STAC API on loopback, which pages by GET or by POST."""

import json
from contextlib import contextmanager
from datetime import datetime

from werkzeug.wrappers import Request, Response

from tests.servers import Server, _serving


def item(name, when="2020-06-01T10:00:00Z", href=None, collection="scenes", **properties):
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "geometry": None,
        "properties": {"datetime": when, **properties},
        "assets": {"data": {"href": href or "s3://bucket/scene.zarr", "roles": ["data"]}},
        "links": [],
    }


def _within(found, span):
    start, end = (None if t == ".." else datetime.fromisoformat(t) for t in span.split("/"))
    when = datetime.fromisoformat(found["properties"]["datetime"])
    return (start or when) <= when <= (end or when)


@contextmanager
def stac_api(items=(), method="POST", page=2):
    """The server has `items`, logs `searches`, and passes each page through `edit`."""

    @Request.application
    def app(request):
        if request.path != "/search":
            link = {"rel": "search", "href": f"{server.url}/search", "method": method}
            return Response(json.dumps({"type": "Catalog", "links": [link]}))
        if request.method != method:
            return Response(status=405)
        terms = request.get_json() if method == "POST" else request.args.to_dict()
        server.searches.append(terms)
        wanted = terms["collections"] if method == "POST" else terms["collections"].split(",")
        found = [x for x in server.items if x["collection"] in wanted]
        found = [x for x in found if _within(x, terms.get("datetime", "../.."))]
        start = int(terms.get("token", 0))
        end = start + min(page, int(terms["limit"]))
        link = {"rel": "next", "href": request.base_url, "method": method}
        if method == "POST":
            link |= {"body": {"token": end}, "merge": True}
        else:
            link["href"] = f"{request.url.partition('&token=')[0]}&token={end}"
        answer = {"features": found[start:end], "links": [link] * (end < len(found))}
        answer = server.edit(answer)
        return answer if isinstance(answer, Response) else Response(json.dumps(answer))

    with _serving(Server(app)) as server:
        server.items, server.searches, server.edit = list(items), [], lambda answer: answer
        yield server
