"""Writes the JSON Schemas and OpenAPI from the pydantic models: python schemas/generate.py"""

import json
from pathlib import Path

from tilestream.checks.benchmark.results import Results
from tilestream.kernels.coefficient_sets import Sets
from tilestream.model.quality import QualityLayout
from tilestream.model.recipe import Recipe
from tilestream.model.sensor import Sensor
from tilestream.mosaics.storage.records import CatalogRoot
from tilestream.server.config import Config
from tilestream.server.http.app import ROUTES
from tilestream.server.http.routing import openapi

DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
MODELS = {
    "recipe": Recipe,
    "sensor": Sensor,
    "coefficients": Sets,
    "mosaic": CatalogRoot,
    "daemon": Config,
    "bench": Results,
    "layout": QualityLayout,
}
# Others may refer to a definition by its name, so it stays when the class is renamed.
PUBLISHED_NAMES = {
    "CatalogRoot": "Root",
    "MosaicSpec": "Design",
    "ObservationProvenance": "Making",
    "SceneRecord": "Entry",
}


def with_published_names(schema):
    """A schema whose definitions, and the references to them, have their published names."""
    text = json.dumps(schema)
    for name, published in PUBLISHED_NAMES.items():
        text = text.replace(f'"{name}"', f'"{published}"')
        text = text.replace(f'/{name}"', f'/{published}"')
    return json.loads(text)


def schemas():
    """Every schema, by the name of its file."""
    found = {
        f"{name}.schema.json": DIALECT | model.model_json_schema() for name, model in MODELS.items()
    }
    found["openapi.json"] = openapi(ROUTES)
    return {name: with_published_names(schema) for name, schema in found.items()}


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(__file__).with_name(name).write_text(json.dumps(schema, indent=2) + "\n")
