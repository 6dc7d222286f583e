"""Text files are read rightly however they were saved, or get a message that names the cause."""

import gzip

import pytest

from aapo.errors import AapoError
from aapo.utils import text
from aapo.utils.text import read_lines, read_text

WESTERN = ["Zoé has 3 pens.", "What is Ann’s age?", "What is “two”?", "It costs £4.", "It costs €4.", "What is 2 × 2?"]
WESTERN += ["An angle is 4°.", "What is ½ of 8?", "Müller has 4 cats.", "Pages 1–4?", "¿Cuánto es dos más dos?"]
OTHERS = {
    "cp1251": "Сколько будет два плюс два, если считать внимательно?",
    "cp932": "太郎はりんごを三個持っています。もう一個買うと、全部で何個になりますか？",
    "gbk": "小明有三个苹果，他又买了一个，现在一共有多少个苹果？",
    "cp949": "철수는 사과 세 개를 가지고 있습니다. 모두 몇 개입니까?",
}


def table(question, plain_rows=0):
    return "question,answer\n" + "A shop has 12 pears. How many?,12\n" * plain_rows + f'"{question}",4\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.csv").write_bytes(content)
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_read_without_a_notice_and_may_be_compressed(encoding, saved, capsys):
    for content in map(table, ["Only ASCII?", *WESTERN, *OTHERS.values()]):
        data = content.encode(encoding)
        assert read_text(saved(data)) == read_text(saved(gzip.compress(data))) == content
    assert not capsys.readouterr().err


@pytest.mark.parametrize("plain_rows", [0, 200])
def test_one_accent_or_symbol_in_cp1252_is_enough(plain_rows, saved):
    for content in (table(question, plain_rows) for question in WESTERN):
        assert read_text(saved(content.encode("cp1252"))) == content


@pytest.mark.parametrize("encoding", OTHERS)
def test_a_code_page_gets_a_notice_that_shows_the_line(encoding, saved, capsys):
    content = table(OTHERS[encoding])
    assert read_text(saved(content.encode(encoding))) == content
    notice = capsys.readouterr().err
    assert "a.csv, line 2, is not UTF-8" in notice and OTHERS[encoding] in notice


def test_a_named_encoding_is_used_without_a_notice(saved, capsys):
    content = table("Ile jabłek ma Paweł?")
    path = saved(content.encode("cp1250"))
    assert read_text(path, "cp1250") == content and not capsys.readouterr().err
    with pytest.raises(AapoError, match="is not valid utf-8"):
        read_text(path, "utf-8")
    with pytest.raises(AapoError, match="Unknown encoding 'cp9'"):
        read_text(path, "cp9")


def test_utf8_may_begin_anywhere_in_a_large_file(saved, monkeypatch, capsys):
    content = table("What is Ann’s age?", plain_rows=30)
    path = saved(content.encode())
    for sample_bytes in range(content.index("’") - 2, content.index("’") + 5):
        monkeypatch.setattr(text, "_SAMPLE_BYTES", sample_bytes)
        assert read_text(path) == content
    assert not capsys.readouterr().err


def test_a_code_page_that_begins_after_the_sample_is_an_error(saved, monkeypatch):
    monkeypatch.setattr(text, "_SAMPLE_BYTES", 100)
    with pytest.raises(AapoError, match=r"is not valid utf-8.*set encoding"):
        read_text(saved(table("Zoé?", plain_rows=30).encode("cp1252")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("Zoé’s age?").encode() + "Zoé?,1\n".encode("cp1252"), "line 3, is not UTF-8, though the rest is"),
        (bytes(range(256)), "is not a text file"),
    ],
    ids=["mixed", "binary"],
)
def test_a_file_with_no_single_encoding_is_an_error(content, message, saved):
    with pytest.raises(AapoError, match=message):
        read_text(saved(content))


def test_line_ends_and_the_marks_of_joined_files_are_normalised(saved):
    path = saved("a\r\nb\r".encode("utf-8-sig") + "c\n".encode("utf-8-sig"))
    assert list(read_lines(path)) == ["a\n", "b\n", "c\n"]


def test_a_line_or_a_file_over_the_limit_is_an_error(saved):
    path = saved(b"short\na longer line\n")
    with pytest.raises(AapoError, match="line 2, has over 10 characters"):
        read_text(path, limit=10)
    with pytest.raises(AapoError, match=r"a\.csv has over 15 characters"):
        read_text(path, limit=15)
