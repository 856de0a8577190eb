import pytest

from jaxseir.errors import InputError, InputWarning
from jaxseir.readers.text import printable, read_text

TEXT = "place,cases\nNeukölln,12\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_with_and_without_a_mark(write, encoding, mark):
    assert read_text(write((mark + TEXT).encode(encoding)), limit=1000) == TEXT


@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n"])
def test_line_endings(write, ending):
    assert read_text(write(TEXT.replace("\n", ending)), limit=1000) == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        ("região,notificações\nSão Paulo,3\n", "cp1252"),
        ("Дата,Число заболевших корью\nМосковская область,5\nЛенинградская область,7\n", "cp1251"),  # noqa: RUF001
        ("都道府県,インフルエンザの報告数\n北海道,5\n青森県,7\n", "cp932"),
    ],
)
def test_code_pages_are_guessed_aloud(write, text, encoding):
    with pytest.warns(InputWarning, match=encoding):
        assert read_text(write(text.encode(encoding)), limit=1000) == text


def test_refusals(write, tmp_path):
    for path, message in [
        (tmp_path / "absent", "no such file"),
        (tmp_path, "is a folder"),
        (write("x" * 101, "large"), "limit is 100"),
        (write(bytes(range(100)), "binary"), "binary data"),
        (write(b"%PDF-1.7", "report"), "PDF"),
        (write(b"\xff\xfea\x00b", "cut"), "not valid utf-16"),
    ]:
        with pytest.raises(InputError, match=message):
            read_text(path, limit=100)


def test_control_characters_are_spelled_out():
    assert printable("Köln\x1b[2J") == "Köln\\x1b[2J"
