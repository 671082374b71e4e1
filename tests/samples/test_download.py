"""The command that downloads the sample data, against a web server on loopback."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samples import download
from tests.samples.sample_data import CLONE, Origin, not_downloaded, read_origins
from tests.scenes import files
from tests.servers import DROP, http

COMMIT = "c0ffee" * 6 + "0123"
CONTENTS = {
    "scene/a.tif": b"first",
    "scene/b.tif": b"second",
    "spectra/c d.csv": b"third",
    "spectra/e.csv": b"fourth",
}


class Mirror:
    """A web server that holds CONTENTS, with the list of them and a folder to download to."""

    def __init__(self, server, root):
        self.server = server
        self.served = root / "served/owner/name" / COMMIT / "other files"
        self.table = root / "origins.tsv"
        self.folder = root / "data"
        self.table.write_text("\t".join(Origin._fields) + "\n")
        for name, content in CONTENTS.items():
            (self.served / name).parent.mkdir(parents=True, exist_ok=True)
            (self.served / name).write_bytes(content)
            self.list(name, content)

    def list(self, name, content):
        row = name, download.sha256(content), "owner/name", COMMIT, f"other files/{name}"
        with self.table.open("a") as table:
            table.write("\t".join(row) + "\n")

    def run(self, *arguments):
        places = "--base-url", self.server.url, "--origins", self.table, "--to", self.folder
        return download.main([*map(str, places), *arguments])


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "PAUSES", (0, 0))
    with http(tmp_path / "served") as server:
        yield Mirror(server, tmp_path)


def test_only_what_is_missing_or_wrong_is_downloaded(mirror, capsys):
    assert mirror.run() == 0
    assert files(mirror.folder) == CONTENTS

    (mirror.folder / "scene/a.tif").unlink()
    (mirror.folder / "scene/b.tif").write_bytes(b"damaged")
    mirror.server.requests.clear()
    assert mirror.run() == 0
    assert files(mirror.folder) == CONTENTS
    assert len(mirror.server.requests) == 2
    assert "2 downloaded, 2 already there, 0 missing" in capsys.readouterr().out


def test_prefixes_limit_the_download(mirror):
    assert mirror.run("scene/", "spectra/e") == 0
    assert files(mirror.folder).keys() == {"scene/a.tif", "scene/b.tif", "spectra/e.csv"}


def test_a_prefix_that_matches_nothing_is_refused(mirror, capsys):
    with pytest.raises(SystemExit):
        mirror.run("scene/", "sceen")
    assert "starts with sceen" in capsys.readouterr().err


def test_samples_that_cannot_be_downloaded_are_mentioned(mirror, capsys):
    mirror.run("spectra/")
    assert "more cannot be downloaded" in capsys.readouterr().out


def test_a_file_with_another_checksum_is_not_kept(mirror, capsys):
    (mirror.served / "scene/a.tif").write_bytes(b"changed")
    assert mirror.run() == 1
    assert files(mirror.folder).keys() == CONTENTS.keys() - {"scene/a.tif"}
    assert "scene/a.tif: its SHA-256 is" in capsys.readouterr().err


@pytest.mark.parametrize("status", [429, 503, DROP])
def test_a_passing_fault_is_tried_again(mirror, status):
    mirror.server.fail(2, status=status)
    assert mirror.run() == 0
    assert files(mirror.folder) == CONTENTS


def test_a_file_that_is_gone_is_asked_for_once_and_the_rest_still_come(mirror, capsys):
    (mirror.served / "scene/a.tif").unlink()
    assert mirror.run() == 1
    assert len(mirror.server.requests) == len(CONTENTS)
    assert len(files(mirror.folder)) == len(CONTENTS) - 1
    assert "404" in capsys.readouterr().err


def test_a_server_that_is_down_is_given_up(mirror, capsys):
    mirror.server.down = True
    assert mirror.run() == 1
    assert len(mirror.server.requests) == 3 * download.MAX_UNANSWERED
    assert "4 missing" in capsys.readouterr().out


def test_a_failed_write_leaves_the_old_file_and_nothing_else(mirror, monkeypatch, capsys):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (mirror.folder / "scene").mkdir(parents=True)
    (mirror.folder / "scene/a.tif").write_bytes(b"old")
    monkeypatch.setattr(download.os, "fsync", full_disk)
    assert mirror.run() == 1
    assert files(mirror.folder) == {"scene/a.tif": b"old"}
    assert "No space left" in capsys.readouterr().err


def test_a_git_lfs_pointer_is_followed_only_to_the_server_that_is_named(mirror, tmp_path, capsys):
    in_lfs = tmp_path / "served/lfs/owner/name" / COMMIT / "other files/scene/a.tif"
    in_lfs.parent.mkdir(parents=True)
    (mirror.served / "scene/a.tif").rename(in_lfs)
    (mirror.served / "scene/a.tif").write_bytes(download.LFS_POINTER_START + b"\nsize 5\n")
    assert mirror.run() == 1
    assert "Git LFS pointer" in capsys.readouterr().err
    assert mirror.run("--lfs-url", f"{mirror.server.url}/lfs") == 0
    assert files(mirror.folder) == CONTENTS


@pytest.mark.parametrize("name", ["../a", "scene/../../a", "{tmp_path}/a", "link/a", "."])
def test_a_path_that_leaves_the_folder_is_refused_before_any_download(
    mirror, tmp_path, capsys, name
):
    mirror.folder.mkdir()
    (mirror.folder / "link").symlink_to(tmp_path)
    mirror.list(name.format(tmp_path=tmp_path), b"first")
    with pytest.raises(SystemExit):
        mirror.run()
    assert "outside" in capsys.readouterr().err
    assert not mirror.server.requests


def test_the_command_needs_only_the_standard_library():
    without_site_packages = [sys.executable, "-S", "-m", "tests.samples.download", "--help"]
    subprocess.run(without_site_packages, cwd=CLONE, check=True, capture_output=True)


def test_every_listed_file_is_a_plain_file_at_a_whole_commit():
    origins = read_origins()
    names = [*(origin.path for origin in origins), *not_downloaded()]
    assert len(set(names)) == len(names)
    for origin in origins:
        assert re.fullmatch("[0-9a-f]{64}", origin.sha256), origin
        assert re.fullmatch("[0-9a-f]{40}", origin.commit), origin
        assert download.is_inside(Path("data"), origin.path), origin
        # A converted file would have another name, and an archive's member a path through it.
        assert Path(origin.path).name == Path(origin.path_there).name, origin
        assert not re.search(r"\.(zip|tar|gz|tgz)[/:!#]", origin.path_there), origin
