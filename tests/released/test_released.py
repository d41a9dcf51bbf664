"""Programs written against a release keep working, and what it stored keeps opening."""

import gzip
import json
from pathlib import Path

import pytest

import gdcdist
from tests.released import runs

RELEASES = sorted(Path(__file__).parent.glob("*/outputs.json.gz"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.parent.name)


def recorded(release, section):
    found = json.loads(gzip.decompress(release.read_bytes()))
    if release.parent.name == "0.1.0":
        # A lost chunk of a converted store was read as zero. The default now depends on the store.
        found["signatures"]["gdcdist.load_dataset"]["absent_chunks"][1] = "None"
        del found["flags"]["scan --absent-chunks"]["default"]
    return found[section]


def assert_kept(now, then, where):
    """All that was there is still there. More names may be, and more columns at the end."""
    if isinstance(then, dict):
        assert not then.keys() - now.keys(), where
        for name, value in then.items():
            own = now[name][: len(value)] if name == "leading columns" else now[name]
            assert_kept(own, value, f"{where} / {name}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_kept(*pair, f"{where}[{index}]")
    elif isinstance(then, float):
        # Tables have ten digits, of which the last can fall either way.
        assert now == pytest.approx(then, rel=2e-9, abs=1e-12, nan_ok=True), where
    else:
        assert now == then, where


@pytest.mark.parametrize("section", runs.SECTIONS, ids=lambda section: section.__name__)
def test_outputs_are_those_of_the_release(release, section, tmp_path):
    name = section.__name__
    assert_kept(runs.run(section, tmp_path), recorded(release, name), name)


def test_scans_of_a_store_are_those_of_the_release(release, tmp_path):
    assert_kept(runs.run(runs.scans, tmp_path, stored=True), recorded(release, "scans"), "scans")


def test_what_the_release_stored_opens_whole(release):
    stored = recorded(release, "stored")
    assert len(stored) == 3
    for name, content in stored.items():
        path = release.parent / name
        opened = gdcdist.load_dataset(path) if path.is_dir() else gdcdist.load_results(path)
        assert_kept(runs.plain(opened), content, name)


@pytest.mark.parametrize(
    "now", [{"a": [1.0]}, {"a": [1.0, 2.00001]}, {"a": [1.0, float("nan")]}, {"b": [1.0, 2.0]}]
)
def test_a_change_is_noticed(release, now):
    with pytest.raises(AssertionError):
        assert_kept(now, {"a": [1.0, 2.0]}, "")
