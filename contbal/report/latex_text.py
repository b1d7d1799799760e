r"""Text and numbers in LaTeX, with no package and in either font encoding, and their widths."""

import re
import unicodedata

from contbal.report.panel import INTERVAL, MARKED_BLANK, NUMBER


def _table(chars: str, commands: str, form: str) -> dict[str, str]:
    return {char: form % name for char, name in zip(chars, commands.split(), strict=True)}


_MATH = _table(
    "αβγδεϵζηθϑικλμµνξπρσςτυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈±×÷·∞→←∂∑√∈∼•†‡",
    "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa lambda mu mu nu "
    "xi pi rho sigma varsigma tau upsilon varphi phi chi psi omega Gamma Delta Theta Lambda Xi Pi "
    "Sigma Upsilon Phi Psi Omega leq geq neq approx pm times div cdot infty rightarrow leftarrow "
    "partial Sigma surd in sim bullet dagger ddagger",
    "$\\%s$",
)
_SYMBOLS = {
    **_MATH,
    **{char: "\\" + char for char in "_%&$#{}"},
    **_table("−<>|~°′", r"- < > | \sim ^\circ '", "$%s$"),
    **_table("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0 1 2 3 4 5 6 7 8 9 + -", "$^{%s}$"),
    **_table("₀₁₂₃₄₅₆₇₈₉", "0 1 2 3 4 5 6 7 8 9", "$_{%s}$"),
    **_table("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "A B E Z H I K M N O P T X o", "%s"),
    **_table(
        "\\^`ßæÆœŒøØłŁı£€¥¢§©…–—‘’“”¡¿",
        "textbackslash textasciicircum textasciigrave ss ae AE oe OE o O l L i "
        "pounds texteuro textyen textcent S copyright ldots textendash textemdash textquoteleft "
        "textquoteright textquotedblleft textquotedblright textexclamdown textquestiondown",
        "\\%s{}",
    ),
    # The default encoding lacks these, but LaTeX can always switch to T1 for one character.
    **_table(
        '"ðÐþÞđĐŋŊ«»',
        "textquotedbl dh DH th TH dj DJ ng NG guillemotleft guillemotright",
        "{\\fontencoding{T1}\\selectfont\\%s}",
    ),
}
_ACCENTS = {
    **_table(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "` ' ^ ~ = u . \" r H v d c c",
        "\\%s{@}",
    ),
    "\u0328": r"{\fontencoding{T1}\selectfont\k{@}}",
}
_MATH_ACCENTS = _table("\u0301\u0302\u0303\u0304\u0308", "acute hat tilde bar ddot", "$\\%s{@}$")

_MINUS = re.compile(r"(?<![^ (\[])-(?=\d)")

# Widths in ems of Computer Modern, the widest of the usual text fonts, rounded up.
_WIDTHS = {
    char: size
    for size, chars in {
        0.28: "il.,:;!'|[]",
        0.34: " fj-",
        0.40: "rstI()",
        0.45: "cez",
        0.50: '0123456789ago*/${}\\`"?',
        0.56: "bdhknpquvxyJS",
        0.84: "m%#",
        1.03: "MW—",
        1.20: "…",
    }.items()
    for char in chars
}


def escape(text: str, unicode: bool = False) -> str:
    """Write text so that LaTeX prints it as it is.

    A character that pdflatex has no glyph for is shown as its code point, unless `unicode`
    says that the document can set it.
    """
    written = "".join(_character(cluster, unicode) for cluster in _clusters(text))
    written = re.sub(r"([-,'])(?=\1)", r"\1{}", written)  # or they join into dashes and quotes
    # After the end of a row, LaTeX would read these as its options.
    return "{}" + written if written.startswith(("[", "*")) else written


def prose(text: str, unicode: bool = False) -> str:
    """Escape a sentence, and set its negative numbers and its legend of stars as mathematics."""
    parts = re.split(rf"(\*+ p<[\d.]*\d(?:e-\d+)?|{_MINUS.pattern})", text)
    for i, part in enumerate(parts):
        if i % 2 == 0:
            parts[i] = escape(part, unicode)
        elif part == "-":
            parts[i] = "$-$"
        else:
            marks, level = part.split(" ")
            parts[i] = rf"${{^{{{marks}}}\,{level}}}$"
    return "".join(parts)


def number(cell: str, unicode: bool = False) -> str:
    """Write a number or an interval with true minus signs and powers of ten; escape the rest."""
    if bounds := INTERVAL.fullmatch(cell):
        return "{[}" + ", ".join(map(number, bounds.groups())) + "]"
    if cell in ("inf", "-inf"):
        return "$" + cell.replace("inf", r"\infty") + "$"
    if blank := MARKED_BLANK.fullmatch(cell):
        return rf"n/a$^{{\mathrm{{{blank['marks'][1:-1]}}}}}$"
    match = NUMBER.fullmatch(cell)
    return "".join(number_parts(match).values()) if match else escape(cell, unicode)


def number_parts(match: re.Match[str]) -> dict[str, str]:
    """Write each part of a parsed number."""
    parts = {name: text or "" for name, text in match.groupdict().items()}
    parts["open"], parts["unit"] = escape(parts["open"]), escape(parts["unit"])
    parts["sign"] = parts["sign"] and f"${parts['sign']}$"
    parts["exponent"] = parts["exponent"] and rf"${{\times}}10^{{{int(parts['exponent'][1:])}}}$"
    if marks := parts.pop("marks")[1:-1]:
        parts["stars"] += rf"\mathrm{{{marks}}}"
    parts["stars"] = parts["stars"] and f"$^{{{parts['stars']}}}$"
    return parts


def width(text: str) -> float:
    """Estimate, from above, how many ems the escaped text takes."""
    total = 0.45 * len(_MINUS.findall(text))
    for cluster in _clusters(text):
        written = _character(cluster, False)
        if "[U+" in written:
            total += sum(_WIDTHS.get(char, 0.79) for char in written)
        else:
            total += _WIDTHS.get(unicodedata.normalize("NFD", cluster)[0], 0.79)
    return total


def number_width(cell: str) -> float:
    """Estimate the ems of a cell written by `number`, with its powers of ten."""
    return width(cell) + 1.0 * len(re.findall(r"\de[-+]", cell))


def _clusters(text: str) -> list[str]:
    """Cut text into characters, each with the accents that follow it."""
    return re.findall(".[\u0300-\u036f]*", text)


def _character(cluster: str, unicode: bool) -> str:
    if cluster in _SYMBOLS and (cluster.isascii() or not unicode):
        return _SYMBOLS[cluster]
    if cluster.isascii():
        return cluster
    if unicode:
        return _character(cluster[0], True) + cluster[1:] if len(cluster) > 1 else cluster
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if base in _MATH and len(marks) == 1 and marks[0] in _MATH_ACCENTS:
        return _MATH_ACCENTS[marks[0]].replace("@", _MATH[base].strip("$"))
    letter = _SYMBOLS.get(base, base)
    if letter.isascii() and letter.isalpha() and len(marks) < 3 and set(marks) <= set(_ACCENTS):
        if letter == "i" and marks and unicodedata.combining(marks[-1]) == 230:
            letter = r"\i"  # an accent above takes the place of the dot
        for mark in sorted(marks, key=unicodedata.combining, reverse=True):
            letter = _ACCENTS[mark].replace("@", letter)
        return letter
    return "".join(
        _character(char, False) if char.isascii() else f"{{[U+{ord(char):04X}]}}"
        for char in cluster
    )
