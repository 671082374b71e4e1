"""A step may be `like` another, and is written out in full as its recipe is loaded."""

import pytest

from tests.scenes import recipe
from tilestream import InputError
from tilestream.model.recipe import load_recipe

FIRST = """
bands.thermal.between = [8, 14]
choices = { method = { a = {}, b = {} }, gaps = { left = {} } }
[[steps]]
kernel = "first"
each = "thermal"
band = "{band}"
when.method = "a"
takes = { x = "bt_{band}", y = 1 }
gives.z = "z_{band}"
warning = "only of the first"
"""


def steps(folder, text):
    loaded = load_recipe(recipe(folder, ["lst"], text))
    return loaded.model_dump(exclude_defaults=True)["steps"]


def test_a_step_takes_anothers_wiring_as_its_defaults(tmp_path):
    second = 'kernel = "second"\nlike = "first"\nwhen.gaps = "left"\ntakes = { w = 3, y = 2 }'
    _, step = steps(tmp_path, f"{FIRST}[[steps]]\n{second}")
    assert step == {
        "kernel": "second",
        "each": "thermal",
        "band": "{band}",
        "when": {"method": "a", "gaps": "left"},
        "takes": {"x": "bt_{band}", "y": 2, "w": 3},
    }
    assert list(step["takes"]) == ["x", "y", "w"]


def test_a_step_may_change_the_included_one_that_it_replaces(tmp_path):
    text = 'include = ["lst"]\n[[steps]]\nkernel = "cristobal"\nlike = "cristobal"\ntakes.bt = 300'
    (step,) = [step for step in steps(tmp_path, text) if step["kernel"] == "cristobal"]
    assert step["when"] == {"method": "cristobal"}
    assert (step["takes"]["bt"], step["takes"]["radiance"]) == (300, "radiance_{band_11um}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('like = "frist"', r"steps.1 \(second\): like: unknown step 'frist'; did you mean 'first'"),
        ('like = "second"', "unknown step 'second'"),
        ('like = "first"\n[[steps]]\nkernel = "first"', "2 steps have the kernel first"),
        ('like = "first"\n[[steps]]\nkernel = "third"\nlike = "second"', "has a like itself"),
        ("like = 1", "steps.1.like: Input should be a valid string"),
        ('like = "first"\ntakes = 1', "steps.1.takes"),
    ],
)
def test_a_faulty_like_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        steps(tmp_path, f'{FIRST}[[steps]]\nkernel = "second"\n{text}')
