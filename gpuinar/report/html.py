"""A summary as HTML, for notebooks. Every piece of text is escaped."""

from base64 import b64encode
from html import escape

from gpuinar.report.content import Content, Table

_LEFT = ' style="text-align: left"'
_CELL = ' style="white-space: nowrap; text-align: right; padding: 0.15em 0.6em"'
_MARKED = ' style="border-left: 3px solid #d55e00; padding-left: 0.6em"'
_UNBROKEN = ' style="white-space: nowrap"'


def as_html(content: Content, picture: bytes | None = None) -> str:
    """Any PNG ``picture``, the sentences, and then plain tables, which take the notebook's own style."""
    facts = " &middot; ".join(f"{_tag('b', name)} {escape(value)}" for name, value in content.facts.items())
    parts = [
        f"<p>{_tag('strong', content.headline)}</p>",
        *([_image(picture)] if picture else []),
        *(_tag("p", sentence) for sentence in content.sentences),
        *(_tag("p", warning, _MARKED) for warning in content.warnings),
        *map(_folded, content.tables),
        f"<p>{facts}</p>",
        *(_tag("p", note) for note in content.notes),
    ]
    # Without these classes, Jupyter would read the text between two dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _image(png: bytes) -> str:
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return (
        f'<img src="{source}" alt="A plot of what the text describes" style="width: 100%; max-width: 56em">'
    )


def _folded(table: Table) -> str:
    if not table.estimates:
        return _table(table)
    bare = _table(Table(table.columns, gap=table.gap))
    return f"{bare}<details><summary>Coefficients</summary>{_table(table)}</details>"


def _table(table: Table) -> str:
    headings = "".join(_tag("th", heading.strip(), _CELL) for heading in table.columns)
    cells = zip(*table.columns.values(), strict=True)
    rows = ["".join(_tag("td", cell, _CELL) for cell in row) for row in cells]
    for j, phrases in enumerate(table.estimates):
        rows[j] += f"<td{_LEFT}>{', '.join(_tag('span', phrase, _UNBROKEN) for phrase in phrases)}</td>"
    if table.estimates:
        headings += _tag("th", "Estimates (standard errors)", _LEFT)
    if table.gap:
        span = len(table.columns) + bool(table.estimates)
        rows.insert(len(rows) // 2, _tag("td", table.gap, f' colspan="{span}"{_LEFT}'))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    footnote = f"<p>{_tag('small', table.footnote)}</p>" if table.footnote else ""
    return f"<table><thead><tr>{headings}</tr></thead><tbody>{body}</tbody></table>{footnote}"
