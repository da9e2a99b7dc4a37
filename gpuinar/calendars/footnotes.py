"""The marks that publishers put after a date."""

import re

_REMARK = r"prov\w*\.?|prel\w*\.?|revised|estimate\w*|partial|incomplete|vorl\w*\.?|notes? ?[\d, ]+"
_FOOTNOTE = re.compile(
    rf"(?: ?(?:[(\[](?:[a-z]{{1,2}}|{_REMARK})[)\]]|\[\d\d?\]|(?<!^\d{{4}})(?<!^\d{{4}} )\(\d\d?\)"
    rf"|(?<=[\d ])(?:[pre]|{_REMARK})|[*#\u2020\u2021\u00b9\u00b2\u00b3\u2070-\u207e\u1d56\u02b3])){{1,4}}$",
    re.IGNORECASE,
)


def without_footnote(label: str) -> str:
    """A date without the mark that calls it provisional, or points to a note.

    >>> [without_footnote(label) for label in ("Oct 2019 (p)", "2019Q3 [note 2]", "2019 (Q3)")]
    ['Oct 2019', '2019Q3', '2019 (Q3)']
    """
    return label if label[-1:].isdecimal() or len(label) > 80 else _FOOTNOTE.sub("", label)
