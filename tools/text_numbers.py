"""The computed numbers in a page's text.

A notebook holds each as a plain number. A comment after it gives its expression and format, as an
f-string would, and may give a tolerance: `292.8<!-- {best.cost:.1f} ± 2 -->`. A page that exists
only in the built book uses MyST's role instead, and stores no value: {eval}`f"{best.cost:.1f}"`.
"""

import re
from decimal import Decimal

_FIELD = r"\{(?P<expression>[^`\n]+?)(?::(?P<format>[\w,.+%]+))?\}"
_DIGITS = r"\d(?:,?\d)*(?:\.\d+)?(?:e[-+]?\d+)?%?"
NUMBER = re.compile(
    rf"(?:(?<![\w.])(?P<written>[-+]?{_DIGITS})<!-- |\{{eval\}}`f\")"
    rf"{_FIELD}"
    rf"(?:(?: ± (?P<tolerance>{_DIGITS}))? -->|\"`)"
)


def expressions(text: str) -> list[str]:
    """For each number in the text, code that gives its value as a Python int or float."""
    found = NUMBER.finditer(text)
    return [f"__import__('numpy').asarray({each['expression']}).item()" for each in found]


def refreshed(text: str, values: list[str]) -> str:
    """The text with these values, which are the reprs of what `expressions` gives."""
    remaining = iter(values)

    def replacement(found: re.Match[str]) -> str:
        comment = found[0].removeprefix(found["written"]) if found["written"] else ""
        return _formatted(found, next(remaining)) + comment

    return NUMBER.sub(replacement, text)


def without_expressions(text: str) -> str:
    return NUMBER.sub(lambda found: found["written"] or found[0], text)


def stale(text: str, values: list[str]) -> list[str]:
    """A message for each written number that is too far from its computed value.

    A number must be within its tolerance, or off by less than one unit in its last digit.
    """
    messages = []
    for found, value in zip(NUMBER.finditer(text), values, strict=True):
        if not found["written"]:
            continue
        written = _decimal(found["written"])
        unit = Decimal(10) ** int(written.as_tuple().exponent)
        error = abs(written - Decimal(value))
        if error.is_nan() or error >= unit and error > _decimal(found["tolerance"] or "0"):
            messages.append(f"{found[0]} is now {_formatted(found, value)}")
    return messages


def _formatted(found: re.Match[str], value: str) -> str:
    number = int(value) if value.lstrip("-").isdigit() else float(value)
    return format(number, found["format"] or "")


def _decimal(written: str) -> Decimal:
    """A Decimal remembers how many digits were written."""
    number = Decimal(written.replace(",", "").rstrip("%"))
    return number.scaleb(-2) if written.endswith("%") else number
