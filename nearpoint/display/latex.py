"""A compiled problem as LaTeX that needs no package."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

from nearpoint.display.text import cut, few, shapes

SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"$\backslash$",
    "~": r"$\sim$",
    "^": r"\^{}",
    "[": "{[}",
    "]": "{]}",
    "-": "-{}",
    '"': "''",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "…": r"\ldots{}",
}
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma "
GREEK += "tau upsilon phi chi psi omega"
SPECIAL |= {chr(ord("α") + k): f"$\\{name}$" if name != "o" else "o" for k, name in enumerate(GREEK.split())}


def _text(words: str, width: int = 48) -> str:
    """Words in a box. A character that plain LaTeX cannot set loses its accent, or becomes a question mark."""
    pieces = []
    for character in cut(words, width):
        plain = unicodedata.normalize("NFKD", character)[0]
        pieces.append(SPECIAL.get(character) or SPECIAL.get(plain) or (plain if " " <= plain <= "~" else "?"))
    return r"\mbox{" + "".join(pieces) + "}"


def to_latex(facts: dict[str, Any], formulas: Sequence[str | None], standalone: bool) -> str:
    """`formulas` has the LaTeX that each block declares. A block with none is shown by its text."""
    shown, rest = few(facts["blocks"], "blocks")
    terms, conditions, legend = [], [], [rf"x & {_text(shapes(facts['variables']), 70)}"]
    for k, block in enumerate(shown, 1):
        of_map = block["map"]
        image = rf"g_{k}(x)" if of_map is None else "x" if of_map["kind"] == "identity" else f"A_{k} x"
        symbol = f"{'h' if block['kind'] == 'term' else 'C'}_{k}"
        if block["kind"] == "term":
            terms.append(f" + {symbol}({image})")
        else:
            conditions.append(rf"{image} \in {symbol} \quad {_text(block['name'])}")
        under = (
            rf",\; A_{k}\ {_text(of_map['kind'])}\ {of_map['shape'][0]} \times {of_map['shape'][1]}"
            if "A_" in image
            else ""
        )
        legend.append(f"{symbol} & {formulas[k - 1] or _text(block['set'])}{under}")
    conditions += [_text(rest)] * bool(rest)
    if facts["form"] in ("BAP", "BA-MSF"):
        goal = r"\mbox{minimise} & \frac{1}{2} \| x - v \|^2" + "".join(terms)
    elif facts["objective"] is None:
        goal = r"\mbox{find} & x"
    else:
        goal = r"\mbox{minimise} & f(x)" + "".join(terms)
    if facts["objective"] is not None:
        legend.insert(1, rf"\mbox{{from}} & {_text(facts['objective'], 70)}")
    lines = [
        goal,
        *((r"\mbox{subject to}" if k == 0 else "") + f" & {line}" for k, line in enumerate(conditions)),
    ]
    body = " \\\\\n".join(lines) + " \\\\[1ex]\n" + " \\\\\n".join(legend)
    display = f"\\[\n\\begin{{array}}{{rl}}\n{body}\n\\end{{array}}\n\\]\n"
    return (
        f"\\documentclass{{article}}\n\\begin{{document}}\n{display}\\end{{document}}\n"
        if standalone
        else display
    )
