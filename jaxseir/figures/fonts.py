"""Fonts for users' names in scripts that Matplotlib's own font lacks."""

import contextlib
import functools
import re
import unicodedata

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxseir.errors import warn

_OF_EAST_ASIA = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "FULLWIDTH", "IDEOGRAPHIC")


def cover_scripts(figure: Figure) -> bool:
    """Give each label an installed font that has its letters, or say which to install. Return whether any got one."""
    borrowed = False
    own, lacking = _letters(str(font_manager.findfont(font_manager.FontProperties()))), dict[str, str]()
    for text in figure.findobj(Text):
        wanted = {letter for letter in text.get_text() if letter.isprintable() and ord(letter) not in own}
        files = {letter: _file_with(letter) for letter in sorted(wanted)}
        lacking |= {_font_for(letter): text.get_text() for letter, file in files.items() if file is None}
        if others := list(dict.fromkeys(_family(file) for file in files.values() if file)):
            text.set_fontfamily([*text.get_fontfamily(), *others])
            borrowed = True
    for font, example in lacking.items():
        warn(
            f"No installed font has all the letters of {example.strip()!r}, so the figure shows boxes. Install {font}."
        )
    return borrowed


def _font_for(letter: str) -> str:
    script = unicodedata.name(letter, "").partition(" ")[0]
    if script.startswith(_OF_EAST_ASIA):
        return "the font Noto Sans CJK"
    if letter.isalpha() or unicodedata.category(letter)[0] == "M":
        return f"the font Noto Sans {script.title()}"
    return "a font of symbols, such as Noto Sans Symbols"


@functools.cache
def _letters(file: str) -> frozenset[int]:
    with contextlib.suppress(OSError, RuntimeError):  # FreeType cannot open every kind of font.
        return frozenset(font_manager.get_font(file).get_charmap())
    return frozenset()


@functools.cache
def _installed() -> list[str]:
    """List the system's fonts, plain ones first. Matplotlib's own list leaves out those that were installed later."""
    files = (file for file in font_manager.findSystemFonts() if not re.search("lastresort|emoji", file.lower()))
    return sorted(files, key=lambda file: ("sans" not in file.lower(), "regular" not in file.lower(), len(file), file))


@functools.cache
def _file_with(letter: str) -> str | None:
    return next((file for file in _installed() if ord(letter) in _letters(file)), None)


@functools.cache
def _family(file: str) -> str:
    font_manager.fontManager.addfont(file)
    return font_manager.get_font(file).family_name
