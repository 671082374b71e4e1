"""Finding the sample data, and saying which file is missing."""

import pytest

from tests.samples import sample_data
from tests.samples.sample_data import MissingSampleError, SampleData, data_folder, read_origins

PARA = "landsat5-para-dem/LT52240631988227CUB02"


def holding(folder, prefix):
    """Return sample data that has an empty file for each of ORIGINS.tsv under a prefix."""
    for origin in read_origins():
        if origin.path.startswith(prefix):
            (folder / origin.path).parent.mkdir(parents=True, exist_ok=True)
            (folder / origin.path).touch()
    return SampleData(folder)


def test_the_variable_comes_first_then_the_shared_folder_then_the_clone(tmp_path, monkeypatch):
    monkeypatch.setattr(sample_data, "CLONE", tmp_path / "clone")
    monkeypatch.delenv("TILESTREAM_SHARED", raising=False)
    assert data_folder() == sample_data.DOWNLOAD_FOLDER
    (tmp_path / "shared/data").mkdir(parents=True)
    assert data_folder() == tmp_path / "shared/data"
    monkeypatch.setenv("TILESTREAM_SHARED", str(tmp_path / "elsewhere"))
    assert data_folder() == tmp_path / "elsewhere/data"


def test_a_file_needs_no_other(tmp_path):
    data = holding(tmp_path, f"{PARA}_B4")
    assert data / f"{PARA}_B4.TIF" == tmp_path / f"{PARA}_B4.TIF"
    command = f"python -m tests.samples.download {PARA}_B5.TIF --to {tmp_path}"
    with pytest.raises(MissingSampleError, match=f"lacks {PARA}_B5.TIF; run `{command}`"):
        data / f"{PARA}_B5.TIF"


@pytest.mark.parametrize(
    "ask",
    [
        lambda data: data / "landsat5-para-dem",
        lambda data: data.glob("landsat5*"),
        lambda data: data.glob("landsat5*/*.TIF"),
        lambda data: data.rglob("LT5224*.TIF"),
        lambda data: data.scene("landsat5*/*MTL.txt"),
    ],
    ids=["folder", "glob of a folder", "glob of files", "rglob", "scene"],
)
def test_part_of_what_is_asked_for_is_not_enough(tmp_path, ask):
    data = holding(tmp_path, PARA)
    ask(data)
    (tmp_path / f"{PARA}_B7.TIF").unlink()
    with pytest.raises(MissingSampleError, match=f"lacks {PARA}_B7.TIF"):
        ask(data)


def test_a_glob_gives_the_listed_matches_in_order(tmp_path):
    data = holding(tmp_path, PARA)
    (tmp_path / f"{PARA}_B8.TIF").touch()
    assert list(data.glob("landsat5*/*.TIF")) == [tmp_path / f"{PARA}_B{n}.TIF" for n in "1234567"]


def test_a_sample_that_cannot_be_downloaded_says_where_it_came_from(tmp_path):
    with pytest.raises(MissingSampleError, match="srtm_lsat.tif, which .* cannot get .*RStoolbox"):
        holding(tmp_path, PARA).glob("landsat5*/srtm*")


def test_a_name_that_is_not_listed_is_a_mistake_and_no_reason_to_skip(tmp_path):
    with pytest.raises(LookupError):
        SampleData(tmp_path) / "landsat5-para-dem/misspelt.tif"
    with pytest.raises(LookupError):
        SampleData(tmp_path).glob("misspelt*")
