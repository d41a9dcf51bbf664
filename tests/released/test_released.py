"""Programs written against a release keep working, and what it stored keeps opening."""

import gzip
import json
import re
from pathlib import Path
from unittest.mock import ANY

import pytest

from tests.released import runs

HERE = Path(__file__).parent
# These iterate in single floats, whose rounding differs between processors.
FROM_SINGLE_FLOATS = tuple(
    f"relatives / {name}" for name in ("quantity-iterative", "disease-iterative", "components")
)
each_release = pytest.mark.parametrize("release", runs.SECTIONS)


def recorded(release, section):
    found = json.loads(gzip.decompress((HERE / release / "outputs.json.gz").read_bytes()))
    if release == "0.1.0":
        # A lost chunk of a converted store was read as zero. The default now depends on the store.
        found["signatures"]["gdcdist.load_dataset"]["absent_chunks"][1] = "None"
        del found["flags"]["scan --absent-chunks"]["default"]
        # Its data have missing calls, which took the overall mean unless they were dropped. The
        # same runs are recorded for 0.2.0 without any.
        for name in ("scans", "commands", "results"):
            for run, outputs in found[name].items():
                if "drop" not in run and run not in ("probabilities", "options.tsv"):
                    # Samples without a call to condition on now leave, so all counts change.
                    is_conditioned = "condition" in run or run == "listed.tsv"
                    found[name][run] = with_any_numbers(outputs, "counts" if is_conditioned else "")
    else:
        # Dominance on X, which has the first eight rows, came from both sexes.
        for run in (run for run in found["trait_types"] if run.endswith(", sex")):
            for name in (
                "dominance",
                "dominance_standard_error",
                "heterozygous_effect",
                "genotypic_beta",
            ):
                values = found["trait_types"][run][f"variant_gdc_{name}"]["values"]
                values[:8] = with_any_numbers(values[:8])
    return found[section]


def with_any_numbers(value, name=""):
    """Keep all of a result but its floats, its n, and the checksum of a file that holds them."""
    if isinstance(value, dict):
        return {key: with_any_numbers(part, f"{name} {key}") for key, part in value.items()}
    if isinstance(value, list):
        return [with_any_numbers(part, name) for part in value]
    is_changed = name.endswith((" n", "_gdc_n values", "md5sum"))
    is_changed |= name.startswith("counts") and bool(
        re.search("n_h(om|et)|provenance samples", name)
    )
    return ANY if isinstance(value, float) or is_changed else value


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
        tolerance = {"rel": 2e-9, "abs": 1e-12}
        if where.startswith(FROM_SINGLE_FLOATS):
            tolerance = {"rel": 1e-4, "abs": 1e-6}
        assert now == pytest.approx(then, **tolerance, nan_ok=True), where
    elif then == "additive" and re.search(r"leads.* / model\[", where):
        # The label was given without evidence against dominance too.
        assert now in (then, "undetermined"), where
    else:
        assert now == then, where


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, part.__name__) for release, parts in runs.SECTIONS.items() for part in parts],
)
def test_outputs_are_those_of_the_release(release, name, tmp_path):
    (section,) = (part for part in runs.SECTIONS[release] if part.__name__ == name)
    assert_kept(runs.run(release, section, tmp_path), recorded(release, name), name)


@each_release
def test_scans_of_a_store_are_those_of_the_release(release, tmp_path):
    found = runs.run(release, runs.scans, tmp_path, stored=True)
    assert_kept(found, recorded(release, "scans"), "scans")


@each_release
def test_what_the_release_stored_opens_whole(release):
    stored = recorded(release, "stored")
    assert {*stored, "outputs.json.gz"} == {path.name for path in (HERE / release).iterdir()}
    for name, content in stored.items():
        assert_kept(runs.opened(HERE / release / name), content, name)


@pytest.mark.parametrize(
    "now", [{"a": [1.0]}, {"a": [1.0, 2.00001]}, {"a": [1.0, float("nan")]}, {"b": [1.0, 2.0]}]
)
def test_a_change_is_noticed(now):
    with pytest.raises(AssertionError):
        assert_kept(now, {"a": [1.0, 2.0]}, "")
