"""Keeping the user's text as text in LaTeX and spreadsheets."""

import unicodedata

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after a line break these two would be read as its options
    "*": "{*}",
    "]": "{]}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
_LATEX |= {
    letter: "$\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda") + "$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_LATEX |= {letter: _LATEX[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_AS_THEY_ARE = "ßøØæÆœŒłŁı£€§°±×µ²³¹–—‘’“”"


def latex(text: str) -> str:
    """Text that pdflatex sets with no extra package; a letter that it lacks becomes its code."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    return escaped.replace("--", "-{}-")


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isspace():
        return " "
    if " " <= character <= "~" or character in _AS_THEY_ARE:
        return character
    base, *mask = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(mask) == 1 and mask[0] in _ACCENTS:
        return f"\\{_ACCENTS[mask[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r\n")
    return "'" + text if risky else text
