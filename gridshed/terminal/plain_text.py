"""Text from users and files, made safe for a terminal or a spreadsheet."""

import re

# Where the comma is decimal, a spreadsheet starts a new cell at each semicolon.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[=+@-])""")


def printable(text: str) -> str:
    """One line, in which control characters show as escapes and so cannot move the cursor or forge another line."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def spreadsheet_text(text: str) -> str:
    """A cell that a spreadsheet shows as text. A leading apostrophe stops it from being taken for a formula."""
    return _FORMULA.sub(r"\1'", printable(text))
