import nbformat
import pytest

from epitools.teaching import write_course
from epitools.teaching.course import chapter_files


def code(path, keep=lambda tags: True):
    cells = nbformat.read(path, as_version=4).cells
    return [c.source for c in cells if c.cell_type == "code" and keep(c.metadata.get("tags", []))]


def test_students_get_all_but_the_solutions(tmp_path):
    """These are the cells that the chapters' nbval run executes first, in a fresh kernel."""
    written = write_course(tmp_path / "new" / "class")
    for copy, chapter in zip(written, chapter_files(), strict=True):
        nbformat.validate(nbformat.read(copy, as_version=4))
        assert code(copy) == code(chapter, {"solution", "withheld"}.isdisjoint) != code(chapter)
        assert "{dropdown} Solution" not in copy.read_text("utf-8")
        assert "../book/" not in copy.read_text("utf-8")


def test_instructors_get_everything(tmp_path):
    written = write_course(str(tmp_path), solutions=True)
    assert [code(copy) for copy in written] == [code(chapter) for chapter in chapter_files()]


def test_work_is_not_overwritten_unasked(tmp_path):
    first, *_, last = write_course(tmp_path)
    write_course(tmp_path)  # nothing would be lost yet
    first.unlink()
    last.write_text("my work", "utf-8")
    with pytest.raises(FileExistsError, match=f"{last.name}.*--overwrite"):
        write_course(tmp_path)
    assert last.read_text("utf-8") == "my work"
    assert not first.exists()
    assert write_course(tmp_path, overwrite=True) == sorted(tmp_path.iterdir())
    assert code(last)


def test_the_books_own_chapters_are_never_replaced(tmp_path, monkeypatch):
    chapters = write_course(tmp_path, solutions=True)
    monkeypatch.setattr("epitools.teaching.course.chapter_files", lambda: chapters)
    with pytest.raises(FileExistsError, match="own chapters"):
        write_course(tmp_path, overwrite=True)


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="Name a folder"):
        write_course(tmp_path / "file")
