"""Collapsing and testing genes, beside the scan of their single variants.

``python -m benchmarks.genes [VARIANTS]``
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pgenlib import PgenWriter

from benchmarks.data import COVARIATES, FOLDER
from benchmarks.measure import best_time, describe_machine, heading, report, run_gdcdist

N_SAMPLES, MOST_ALLELES, VARIANTS_PER_GENE = 100_000, 1999, 20


def exomes(n_variants: int) -> Path:
    """Phased calls, in which an allele count k has a chance in proportion to 1/k."""
    prefix = FOLDER / f"exomes-{n_variants}"
    if prefix.with_suffix(".tsv").exists():
        return prefix
    print(f"Making {prefix.name} ...", flush=True)
    FOLDER.mkdir(exist_ok=True)
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, MOST_ALLELES + 1)
    counts = 1 + rng.choice(MOST_ALLELES, n_variants, p=chances / chances.sum())
    alleles, is_hit, copies = np.zeros(2 * N_SAMPLES, np.int32), np.zeros(2 * N_SAMPLES, bool), []
    path = bytes(prefix.with_suffix(".pgen"))
    with PgenWriter(path, N_SAMPLES, variant_ct=n_variants, hardcall_phase_present=True) as writer:
        for row, count in enumerate(counts, 1):
            carriers = rng.integers(2 * N_SAMPLES, size=count)
            alleles[carriers] = is_hit[carriers] = 1
            writer.append_alleles(alleles, all_phased=True)
            alleles[carriers] = 0
            if row % VARIANTS_PER_GENE == 0:
                copies.append(np.count_nonzero(is_hit[::2] & is_hit[1::2]))
                is_hit[:] = False
    np.save(prefix.with_suffix(".npy"), copies)
    rows, ids = range(n_variants), [f"s{at}" for at in range(N_SAMPLES)]
    sites = "".join(f"1\t{at + 1}\trs{at}\tA\tC\n" for at in rows)
    prefix.with_suffix(".pvar").write_text(f"#CHROM\tPOS\tID\tREF\tALT\n{sites}")
    prefix.with_suffix(".psam").write_text("\n".join(["#IID", *ids, ""]))
    prefix.with_suffix(".txt").write_text(
        "".join(f"rs{at} G{at // VARIANTS_PER_GENE} LoF\n" for at in rows)
    )
    table = pd.DataFrame(rng.normal(size=(N_SAMPLES, 13)).round(4), ids, ["y", *COVARIATES])
    table.to_csv(prefix.with_suffix(".tsv"), sep="\t", index_label="IID")
    return prefix


def against_variants(n_variants: int) -> None:
    prefix, store, out = exomes(n_variants), FOLDER / "genes.vcz", FOLDER / "genes.tsv"
    pgen, memory = prefix.with_suffix(".pgen"), []
    model = ["--pheno", prefix.with_suffix(".tsv"), "--covariates", "c*", "--omnibus"]
    model += ["--out", out, "--overwrite"]
    collapse = ["collapse", pgen, "--annotations", prefix.with_suffix(".txt"), "--out", store]

    def genes() -> None:
        shutil.rmtree(store, ignore_errors=True)
        memory.extend([run_gdcdist(*collapse), run_gdcdist("scan", store, *model)])

    single, ours = best_time(lambda: run_gdcdist("scan", pgen, *model), 2), best_time(genes, 2)
    found = pd.read_csv(out, sep="\t")
    np.testing.assert_array_equal(found.n_hom_alt, np.load(prefix.with_suffix(".npy")))
    heading("from", "collapse and scan, s", "single variants, s", "share of that", "peak MB")
    report("phased .pgen", ours, single, ours / single, round(max(memory)))


if __name__ == "__main__":
    describe_machine()
    against_variants(int(sys.argv[1]) if sys.argv[1:] else 200_000)
