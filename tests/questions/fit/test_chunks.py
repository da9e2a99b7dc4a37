from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.questions import many


@pytest.mark.parametrize(
    ("form", "count", "chunk_size", "largest"),
    [("", 100, 40, 40), ("", 100, None, 50), ("", 700, None, 256), ("accelerator", 700, None, 350)],
)
def test_workers_get_the_chunks_asked_for_or_those_that_suit_their_device(
    monkeypatch, form, count, chunk_size, largest
):
    sizes = []
    monkeypatch.setenv("GPUINAR_FORM", form)
    monkeypatch.setattr(many, "_answer_chunk", lambda answer, chunk: sizes.append(len(chunk)) or [])
    frame = pd.DataFrame(np.random.default_rng(0).poisson(4, (30, count))).add_prefix("site")
    with ThreadPoolExecutor(1) as executor:
        gpuinar.fit_many(frame, chunk_size=chunk_size, executor=executor, model="plain")
    assert (max(sizes), sum(sizes)) == (largest, count)
