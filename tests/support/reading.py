"""Files made in memory, and read."""

import io

import numpy as np

from gpuinar.data.reader.steps import read_counts


def read(content, **options):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return read_counts(stream, quiet=True, **options)


def text(*parts):
    """Lines, given singly or in lists."""
    return "".join(line + "\n" for part in parts for line in ([part] if isinstance(part, str) else part))


def counts(n, seed=0):
    return np.random.default_rng(seed).poisson(12, n).tolist()


def lines(pattern, times, *columns):
    """A line a time, in which {0} is the time and {1}, {2} and so on are the columns."""
    return [pattern.format(*row) for row in zip(times, *columns, strict=True)]


def notes(series):
    return " ".join(series.attrs["notes"])
