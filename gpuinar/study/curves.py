"""A measure's rows, drawn against a parameter of the grid."""

from typing import Any

from gpuinar.common import one_of
from gpuinar.results.plots import canvas


def cell_name(columns: list[str], key: tuple[Any, ...]) -> str:
    parts = zip(columns, key, strict=True)
    return ", ".join(value if isinstance(value, str) else f"{column}={value:g}" for column, value in parts)


def curves(rows: Any, measure: str = "f1", against: str | None = None, *, ax: Any = None) -> Any:
    parameters = list(rows.columns[1:-3])
    one_of("against", against := against or parameters[0], parameters)
    others = ["scenario", *(name for name in parameters if name != against and rows[name].nunique() > 1)]
    groups = rows.sort_values(against, kind="stable").groupby(others, sort=False, dropna=False)
    axes, returned = canvas.panels(ax, groups.ngroups, 3, (4.0, 3.2))
    for panel, (key, cells) in zip(axes, groups, strict=True):
        for method, line in cells.groupby("method", sort=False):
            canvas.curve(panel, line[against], line["value"], line["se"], method)
        panel.set_title(canvas.literal(cell_name(others, key)), loc="left", fontsize="medium")
        panel.set(xlabel=against, ylabel=measure)
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    axes[0].legend(frameon=False, fontsize="small")
    return returned
