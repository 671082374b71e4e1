"""The top level of the configuration file, and the reading of that file."""

import ipaddress
import os
import re
from itertools import permutations
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, SecretStr, field_validator, model_validator

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError
from tilestream.model.text import Strict, read_text, read_toml
from tilestream.server.config.pipeline import Pipeline
from tilestream.server.config.values import LocalPath, Seconds, Text

MIN_TOKEN_LENGTH = 16
_MAX_PORT = 65535
# Such as 127.0.0.1:8750, localhost:8750 or [::1]:8750
_HOST_AND_PORT = re.compile(r"(\[[\da-fA-F:.]+]|[\w.-]+):(?P<port>\d{1,5})")


class Config(Strict):
    """The configuration of `tilestream serve`."""

    format: Literal[1] = 1
    state: LocalPath = Field("state", validate_default=True)
    listen: Text = "127.0.0.1:8750"
    token: SecretStr | None = Field(None, description="Or token_file, or $TILESTREAM_TOKEN")
    token_file: LocalPath | None = None
    max_queue: int = Field(10_000, ge=1, description="Unfinished jobs of each pipeline")
    drain: Seconds = Field(60, description="Seconds that work under way gets after SIGTERM")
    pipeline: list[Pipeline] = Field(min_length=1, max_length=64)
    _folder: Path = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        self._folder = context  # `read_config` gives the folder as the context of validation

    @property
    def folder(self) -> Path:
        """The folder of the configuration file, from which relative paths start."""
        return self._folder

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port to listen on. An IPv6 address comes without its brackets."""
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        """Refuse anything but HOST:PORT, and return that without spaces around it."""
        match = _HOST_AND_PORT.fullmatch(listen.strip())
        if not match or int(match["port"]) > _MAX_PORT:
            raise ValueError("is not HOST:PORT, such as 127.0.0.1:8750")
        return match[0]

    @model_validator(mode="after")
    def _check_pipelines_apart(self) -> Self:
        """Refuse pipelines that would get in each other's way, or in their own."""
        self._check_names_differ()
        self._check_outputs_not_nested()
        self._check_outputs_not_watched()
        return self

    def _check_names_differ(self) -> None:
        """Refuse two pipelines whose names are the same, or differ only in case."""
        names = [pipeline.name.lower() for pipeline in self.pipeline]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two pipelines are called {name}")

    def _check_outputs_not_nested(self) -> None:
        """Refuse an output that lies within another. Only the state folder may hold others."""
        outputs = [("state", self.state)]  # each with its label for messages
        for pipeline in self.pipeline:
            for table in pipeline.zones:
                outputs.append((f"{pipeline.name}'s table", table.output))
        for pipeline in self.pipeline:
            for kind, location in pipeline.output_locations.items():
                outputs.append((f"{pipeline.name}'s {kind}", location))

        for (inner_label, inner), (outer_label, outer) in permutations(outputs, 2):
            is_nested = Roots([redact(outer)]).contains(redact(inner))
            is_allowed = outer_label == "state" and inner != outer
            if is_nested and not is_allowed:
                raise ValueError(
                    f"{inner_label} lies in {outer_label}; give each a place of its own"
                )

    def _check_outputs_not_watched(self) -> None:
        """Refuse a pipeline that would take the state, or what it writes itself, for scenes."""
        for pipeline in self.pipeline:
            watched = Roots(pipeline.listed_locations)
            outputs = {"state": self.state} | pipeline.output_locations
            for kind, location in outputs.items():
                if watched.contains(redact(location)):
                    raise ValueError(f"{pipeline.name} would find its own {kind} among its scenes")


def is_loopback(host: str) -> bool:
    """Return whether an IP address or a host's name can be reached only from this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # a name, and not an IP address
        return host.lower() == "localhost"


def read_config(path: Path) -> Config:
    """Read and check a configuration file.

    The result's `token` is the one in force, wherever that was given.
    """
    config = read_toml(path, Config, context=path.absolute().parent)
    token = _token_in_force(config)
    if token is None:
        host, _ = config.address
        if not is_loopback(host):
            raise InputError(
                f"{path}: listen={config.listen} can be reached from other machines, so it needs a "
                "token; set token_file, or TILESTREAM_TOKEN"
            )
        return config.model_copy(update={"token": None})

    is_visible_ascii = re.fullmatch(r"[!-~]+", token)
    if len(token) < MIN_TOKEN_LENGTH or not is_visible_ascii:
        raise InputError(
            f"the token must be at least {MIN_TOKEN_LENGTH} characters of ASCII, without spaces; "
            "`openssl rand -hex 16` makes one"
        )
    return config.model_copy(update={"token": SecretStr(token)})


def _token_in_force(config: Config) -> str | None:
    """Return the token from `token_file`, or else `token`, or else the environment."""
    if config.token_file:
        return read_text(Path(config.token_file)).strip()
    if config.token:
        return config.token.get_secret_value()
    return os.environ.get("TILESTREAM_TOKEN")
