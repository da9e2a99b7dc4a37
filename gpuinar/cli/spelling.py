"""Rewrites the library's messages, which name Python's options and calls, to name the command's flags."""

import re
from collections.abc import Mapping

_CALLS = {
    "changes_frame()": "--csv changes",
    "to_frame()": "--csv",
    "effects()": "--csv effects",
    "diagnostics()": "--diagnostics",
    "gpuinar.fit with ": "",
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"{_QUOTED}|\[[^\]]*\]|[\w+-]+(?:\.\d+)?"
# A word that touches anything else is part of a file's name or of a column's.
_START, _END = r"(?<![^\s(])", r"(?=[.,;:)]*(?:\s|$))"
_PIECE = re.compile(
    rf"{_QUOTED}"
    rf"|(?P<aside> \(in Python, (?:{_QUOTED}|\([^()]*\)|[^()])*\))"
    rf"|{_START}(?P<call>{'|'.join(map(re.escape, _CALLS))})"
    rf"|{_START}(?P<name>[a-z_]+)=(?P<value>{_VALUE})?{_END}(?P<comma>,(?= [a-z_]+=))?"
    rf"|{_START}(?P<word>[a-z]+(?:_[a-z]+)+){_END}"
    r"|(?:^|(?<=: ))(?P<subject>[a-z]+)(?= must )"
)


def with_flags(flags: Mapping[str, str], message: str) -> str:
    """The message, given the flag for each option. Quoted text, which may be the user's, stays as it is."""

    def rewrite(match: re.Match[str]) -> str:
        if match["aside"] or match["call"]:
            return _CALLS.get(match["call"], "")
        flag = flags.get(match["name"] or match["word"] or match["subject"])
        return match[0] if flag is None else flag + _argument(match["value"])

    return _PIECE.sub(rewrite, message)


def _argument(value: str | None) -> str:
    if value is None or value == "True":
        return ""
    if value.startswith("["):
        return " " + value[1:-1].replace(", ", ",")
    return " " + {"False": "off", "None": "none"}.get(value, re.sub(r"^'([\w:-]+)'$", r"\1", value))
