"""The manual's examples run and print what it says, and its links lead somewhere."""

import re
from decimal import Decimal
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"(?<![\w.])(-?\d+\.?\d*(?:e[-+]?\d+)?)")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def assert_printed(printed, example):
    """Comments that start with "->" show the output, with numbers rounded to their last digit."""
    ours, shown = (
        NUMBER.split(text) for text in (printed, " ".join(re.findall(r"# -> (.*)", example)))
    )
    assert ["".join(t.split()) for t in ours[::2]] == ["".join(t.split()) for t in shown[::2]], (
        printed
    )
    for value, rounded in zip(map(Decimal, ours[1::2]), map(Decimal, shown[1::2]), strict=True):
        assert value.quantize(rounded) == rounded, printed


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
        assert_printed(capsys.readouterr().out, example)


@pytest.mark.parametrize(
    "shown", ["", "# -> [1.24e-08 a]", "# -> [1.23e-07 a]", "# -> [1.23e-08 b]"]
)
def test_a_wrong_value_is_noticed(shown):
    assert_printed("[1.2345e-08  a]\n", "# -> [1.23e-08 a]")
    with pytest.raises(AssertionError):
        assert_printed("[1.2345e-08  a]\n", shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
