import io
import tarfile
from contextlib import ExitStack

import pytest

from tilestream.io.storage.files import File, files_in_archive


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_the_local_path_of_an_archives_member_holds_only_that_member(tmp_path, mode):
    contents = {"first.nc": b"one", "second.nc": b"two" * 400}
    with tarfile.open(tmp_path / "scene.tar", mode) as archive:
        for name, content in contents.items():
            member = tarfile.TarInfo(f"scene/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

    with ExitStack() as stack:
        members = files_in_archive(tmp_path / "scene.tar", lambda name: True, stack)
        assert {file.name: file.as_local(stack).path.read_bytes() for file in members} == contents


def test_a_whole_local_file_is_not_copied(tmp_path):
    path = tmp_path / "scene.nc"
    path.write_bytes(b"one")
    with ExitStack() as stack:
        assert File.at(path).as_local(stack).path == path
