"""The one way to make HTML: an answer as a notebook shows it, and as a page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from gpuinar.results.layout import ESTIMATES, Content, Table

_STYLE = """<style>
.gpuinar img { width: 100%; max-width: 56em; break-inside: avoid }
.gpuinar .table { overflow-x: auto }
.gpuinar table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.gpuinar th, .gpuinar td { white-space: nowrap; text-align: right; padding: 0.15em 0.6em }
.gpuinar th:first-child, .gpuinar td:first-child { text-align: left }
.gpuinar .warning { border-left: 3px solid #d55e00; padding-left: 0.6em }
</style>"""
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56em; margin: auto; padding: 1em }
p, h1, h3 { overflow-wrap: anywhere } h1 { font-size: 1.4em } section { break-inside: avoid }
th { cursor: pointer; border-bottom: 1px solid } tbody tr:nth-child(even) { background: #f4f4f4 }
th[aria-sort=ascending]::after { content: " ↑" } th[aria-sort=descending]::after { content: " ↓" }
@media print { body { font-size: 10pt } .gpuinar .table td { white-space: normal } }
</style><script>
addEventListener("click", ({ target }) => {
  if (target.tagName != "TH") return;
  const body = target.closest("table").tBodies[0], sign = target.ariaSort == "ascending" ? -1 : 1;
  const text = (row) => row.cells[target.cellIndex]?.textContent.replace(/[,%<]/g, "") ?? "";
  const order = (a, b) => a - b || a.localeCompare(b, "en", { numeric: true });
  body.append(...[...body.rows].sort((a, b) => sign * order(text(a), text(b))));
  for (const cell of target.parentNode.cells) cell.ariaSort = null;
  target.ariaSort = sign > 0 ? "ascending" : "descending";
});
</script>"""

Shown = tuple[Content, bytes | None]  # with its picture, as PNG


def as_html(content: Content, picture: bytes | None = None) -> str:
    parts = _lead(content, picture, "h4") + _details(content)
    # Without these classes, Jupyter would read the text between two dollar signs as mathematics.
    return f'<div class="gpuinar tex2jax_ignore mathjax_ignore">{_STYLE}{parts}</div>'


def as_page(content: Content, picture: bytes | None, attention: Sequence[Shown]) -> str:
    """What happened; the series that need attention; the tables; and, folded away, the technical figures."""
    head = _PAGE + _tag("title", content.headline) + _STYLE
    parts = [head, '<body class="gpuinar">', _lead(content, picture, "h1")]
    parts += ["<h2>Series that need attention</h2>"] if attention else []
    parts += [f"<section>{_lead(*each, 'h3')}</section>" for each in attention]
    return "\n".join([*parts, "<h2>In full</h2>", _details(content)])


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _lead(content: Content, picture: bytes | None, heading: str) -> str:
    parts = [_tag(heading, content.headline), *(_tag("p", sentence) for sentence in content.sentences)]
    parts += [_tag("p", warning, ' class="warning"') for warning in content.warnings]
    if picture:
        encoded = b64encode(picture).decode()
        parts.append(f'<img src="data:image/png;base64,{encoded}" alt="The same as a plot">')
    return "\n".join(parts)


def _details(content: Content) -> str:
    tables = "".join(_table(table._replace(estimates=())) for table in content.tables)
    facts = "<br>".join(f"{_tag('b', name)} {escape(value)}" for name, value in content.facts.items())
    notes = "".join(_tag("p", note) for note in content.notes)
    estimates = "".join(_table(table) for table in content.tables if table.estimates)
    return f"{tables}<details><summary>Data and method</summary><p>{facts}</p>{notes}{estimates}</details>"


def _row(kind: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(_tag(kind, cell.strip()) for cell in cells)}</tr>"


def _table(table: Table) -> str:
    columns = table.columns | ({ESTIMATES: list(map(", ".join, table.estimates))} if table.estimates else {})
    rows = [_row("td", cells) for cells in zip(*columns.values(), strict=True)]
    if table.gap:
        rows.insert(len(rows) // 2, "<tr>" + _tag("td", table.gap, f' colspan="{len(columns)}"') + "</tr>")
    grid = f"<table><thead>{_row('th', columns)}</thead><tbody>{''.join(rows)}</tbody></table>"
    return f'<div class="table">{grid}</div><p>{_tag("small", table.footnote)}</p>'
