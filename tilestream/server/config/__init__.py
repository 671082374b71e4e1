"""The daemon's configuration file. Its relative paths are made absolute as it is read.

`daemon` has the top level of the file, `pipeline` the tables of one pipeline, and `values` the
types of their values. The models' docstrings and descriptions appear in the published schema.
"""

from tilestream.server.config.daemon import Config, is_loopback, read_config
from tilestream.server.config.pipeline import Pipeline, Search

__all__ = ["Config", "Pipeline", "Search", "is_loopback", "read_config"]
