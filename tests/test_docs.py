import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import gpuinar

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page
    for pattern in ("*.md", "docs/**/*.md", "benchmarks/**/*.md")
    for page in sorted(ROOT.glob(pattern))
}
REFERENCE = "".join(page.read_text("utf-8") for name, page in PAGES.items() if "reference/" in name)
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def modules_with_examples():
    names = [found.name for found in pkgutil.walk_packages(gpuinar.__path__, "gpuinar.")]
    return [name for name in names if ">>>" in Path(importlib.util.find_spec(name).origin).read_text("utf-8")]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted > 0 and outcome.failed == 0


PARTS = re.split(
    r"^# (\S+)$", Path(__file__).with_name("examples.txt").read_text("utf-8"), flags=re.MULTILINE
)
EXAMPLES = dict(zip(PARTS[1::2], PARTS[2::2], strict=True))


@pytest.mark.parametrize("name", EXAMPLES)
def test_small_cases(name):
    names = vars(importlib.import_module(name))
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, 0)
    )
    assert outcome.attempted > 0 and outcome.failed == 0


@pytest.mark.parametrize(
    "name", [name for name, page in PAGES.items() if BLOCK.search(page.read_text("utf-8"))]
)
def test_page_examples(name, tmp_path):
    namespace = {}
    for block in BLOCK.findall(PAGES[name].read_text("utf-8")):
        exec(compile(block, name, "exec"), namespace)
    if "guides/" in name:
        (picture,) = re.findall(r"images/(\w+\.png)", PAGES[name].read_text("utf-8"))
        assert (tmp_path / picture).exists()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_names_everything_public():
    names = {
        name
        for module in (gpuinar, gpuinar.study, gpuinar.plot, gpuinar.operators)
        for name in module.__all__
    }
    for kind in (gpuinar.Result, gpuinar.Segment, gpuinar.GASettings):
        names |= {name for name in (*vars(kind), *kind.__annotations__) if not name.startswith("_")}
    assert {name for name in names if not re.search(rf"`{name}\b", REFERENCE)} == set()


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in ROOT.glob("docs/**/*.md")) <= 20_000
