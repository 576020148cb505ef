"""Any text as ASCII that LaTeX compiles without a package, and the room that it takes."""

import re
import unicodedata

LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{"*": "{*}", "`": "{`}", '"': r"\texttt{\char34}", "\n": " ", "\t": " "},
    **{"–": "--", "—": "---", "‘": "{`}", "’": "'", "“": "``", "”": "''", "ς": r"$\varsigma$"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "†": r"\dag{}", "∇": r"$\nabla$"},
    **{"±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "→": r"$\to$", "∞": r"$\infty$"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "≠": r"$\ne$", "½": "1/2"},
    **{"−": "$-$", "°": r"$^\circ$", "⁻": "$^-$", "⁺": "$^+$"},
    **{mark: f"$^{digit}$" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: f"$_{digit}$" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{
        letter: "$\\" + name.replace("lamda", "lambda").replace("Lamda", "Lambda") + "$"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for word in unicodedata.name(letter).split()[-1:]
        for name in [word.lower() if letter.islower() else word.title()]
    },
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
# Upper bounds, in points, for Computer Modern at \footnotesize. No other character is wider than W.
WIDTHS = {
    character: points
    for points, characters in {
        2.4: ".,:;'!il[]|",
        2.9: " -fj",
        3.4: "()rstI",
        3.8: "cez_",
        4.3: '0123456789ago/*$?"{}\\^~–',
        4.8: "bdhknpquvxyJS",
        6.2: "BCEFLPTZw",
        6.7: "ADGHKNOQRUVXY=+±−&<>@",
        7.8: "Mm%#",
    }.items()
    for character in characters
}
WIDEST, CODE_POINT_WIDTH = 8.8, 50
MINUS = re.compile(r"(?<![\w.-])-(?=\d)")


def escape(text: str) -> str:
    """A character that LaTeX's own fonts lack is shown by its code point, as [U+4E2D]."""
    text = MINUS.sub("−", unicodedata.normalize("NFC", text))
    return "".join(map(_character, re.sub("-(?=-)", "-\u200c", text)))


def can_print(text: str) -> bool:
    return escape(text).count("{[}U+") == text.count("[U+")


def width(text: str) -> float:
    def other(character: str) -> float:
        return WIDEST * len(unicodedata.normalize("NFKC", character))

    text = MINUS.sub("−", text)
    return sum(WIDTHS.get(c) or (other(c) if can_print(c) else CODE_POINT_WIDTH) for c in text)


def wrap(text: str, room: float) -> list[str]:
    """Break at spaces, then after punctuation, and at last anywhere."""
    pieces = [text]
    for pattern in (r"\S+\s*", r"[^=_/:]+.?|.", r"."):
        fits = [width(piece.rstrip()) <= room for piece in pieces]
        splits = ([p] if ok else re.findall(pattern, p) for p, ok in zip(pieces, fits, strict=True))
        pieces = [piece for split in splits for piece in split]
    lines = [""]
    for piece in pieces:
        if lines[-1] and width((lines[-1] + piece).rstrip()) > room:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _character(character: str) -> str:
    if character in LATEX:
        return LATEX[character]
    if character == "\u200c":  # Keeps two hyphens from becoming a dash.
        return "{}"
    if " " <= character <= "~":
        return character
    plain = unicodedata.normalize("NFKD", character)
    base, marks = plain[0], plain[1:]
    if base.isascii() and marks and all(mark in ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{ACCENTS[mark]}{{{base}}}"
        return base
    if plain != character and not any(map(unicodedata.combining, plain)):
        return "".join(map(_character, plain))
    return f"{{[}}U+{ord(character):04X}{{]}}"
