"""Writes the JSON Schemas and OpenAPI from the pydantic models: python schemas/generate.py"""

import json
from pathlib import Path

from tilestream.checks.benchmark.results import Results
from tilestream.kernels.coefficient_sets import Sets
from tilestream.model.quality import QualityLayout
from tilestream.model.recipe import Recipe
from tilestream.model.sensor import Sensor
from tilestream.mosaics.storage.records import Root
from tilestream.server.config import Config
from tilestream.server.http.app import ROUTES
from tilestream.server.http.routing import openapi


def schemas():
    models = {"recipe": Recipe, "sensor": Sensor, "coefficients": Sets, "mosaic": Root}
    models |= {"daemon": Config, "bench": Results, "layout": QualityLayout}
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    found = {f"{name}.schema.json": dialect | m.model_json_schema() for name, m in models.items()}
    return found | {"openapi.json": openapi(ROUTES)}


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(__file__).with_name(name).write_text(json.dumps(schema, indent=2) + "\n")
