"""The options are declared once, and each place that takes them must agree."""

import subprocess
import sys
from dataclasses import fields
from typing import get_args

import pytest

from tilestream.cli.arguments import parser
from tilestream.cli.options import run_options
from tilestream.products.options import (
    ENGINE_OPTIONS,
    EngineKeywords,
    Options,
    OutputType,
    RunKeywords,
    TransferMode,
)
from tilestream.server.config import Pipeline

NAMES = {option.name for option in fields(Options)}
DEFAULTS = Options()
CHOICES = {"dtype": OutputType, "transfer": TransferMode}


def test_the_keyword_arguments_are_the_options():
    assert RunKeywords.__optional_keys__ == NAMES
    assert EngineKeywords.__optional_keys__ == set(ENGINE_OPTIONS)
    for option in fields(Options):
        if option.name != "recipe":  # which may be a loaded one, within the package
            assert RunKeywords.__annotations__[option.name].__forward_arg__ == option.type


def test_a_pipeline_takes_every_option_but_a_trace():
    for name in NAMES - {"trace"}:
        declared = Pipeline.model_fields["set" if name == "settings" else name]
        assert (declared.default or None) == (getattr(DEFAULTS, name) or None), name
    for name, choices in CHOICES.items():
        assert Pipeline.model_fields[name].annotation == choices


@pytest.mark.parametrize("line", ["run a -o b", "mosaic a -o b", "plan a"])
def test_the_commands_pass_on_every_option(line):
    given = parser().parse_args(line.split())
    options = run_options(given)
    assert options.keys() == NAMES - {"trace"}
    assert hasattr(given, "trace") == (given.command != "plan")
    if given.command != "mosaic":  # whose defaults are those of the store
        assert Options.of(options | {"plugins": ()}) == DEFAULTS


@pytest.mark.parametrize("line", ["zones a --zones b -o c", "agreement a b"])
def test_the_commands_for_tables_take_the_engines_options(line):
    given = parser().parse_args(line.split())
    for name in ENGINE_OPTIONS:
        assert getattr(given, name) == getattr(DEFAULTS, name)


@pytest.mark.parametrize("name", CHOICES)
def test_the_flags_offer_the_same_choices(name, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["run", "--help"])
    assert f"--{name} {{{','.join(get_args(CHOICES[name]))}}}" in capsys.readouterr().out


def test_the_commands_and_the_daemon_start_without_opencl():
    code = (
        "import sys\n"
        "from tilestream.cli.commands import info, products, zones\n"
        "assert 'numpy' not in sys.modules\n"
        "import tilestream.server.daemon\n"
        "assert 'pyopencl' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
