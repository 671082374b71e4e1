from types import SimpleNamespace

from tilestream.mosaics.notes import Note, NoteKind, condensed


def note(name, kind, text, other=""):
    scene = SimpleNamespace(id=name, source=f"/in/{name}.zarr")
    return Note(scene, kind, text, other)


def test_notes_of_one_kind_are_said_once_however_they_are_worded():
    notes = [
        note("a", NoteKind.OUTSIDE, "a lies outside"),
        note("b", NoteKind.CLIPPED, "b is clipped"),
        note("c", NoteKind.OUTSIDE, "c is beyond the grid"),
    ]
    assert condensed(notes) == ["a lies outside (and likewise for 1 more)", "b is clipped"]


def test_notes_that_name_unlike_scenes_stay_apart():
    others = ["/old/1", "/old/2", "/lent/3"]
    notes = [note("x", NoteKind.REPLACES_OTHER_SOURCE, f"replaces {o}", o) for o in others]
    assert condensed(notes) == ["replaces /old/1 (and likewise for 1 more)", "replaces /lent/3"]


def test_free_text_is_grouped_by_its_wording_without_names_and_numbers():
    texts = {"X": "X: 1.5 % is dark", "Y": "Y: 20 % is dark", "Z": "Z has no QA band"}
    notes = [note(name, NoteKind.FREE_TEXT, text) for name, text in texts.items()]
    assert condensed(notes) == ["X: 1.5 % is dark (and likewise for 1 more)", "Z has no QA band"]
