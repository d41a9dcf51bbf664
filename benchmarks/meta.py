"""A meta-analysis beside GWAMA, on the same additive data.

``python -m benchmarks.meta [VARIANTS]``; needs the Debian package gwama, and 12 GB of disk.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import gdcdist
from benchmarks.data import FOLDER
from benchmarks.measure import best_time, describe_machine, heading, report, run, run_gdcdist
from tests.simulated_cohorts import FEATURES, results_of

N_COHORTS, N_SAMPLES, N_CONTIGS = 10, 20_000, 22
PAIRS = np.array(list("AGGACTTCAGGACTTCACTGATCG"), object).reshape(-1, 2)


def cohorts(n_variants: int) -> Path:
    """Each lacks 3% of the variants and has a tenth swapped. No genotypes are made."""
    folder = FOLDER / f"meta-{n_variants}"
    if (folder / "gwama.in").exists():
        return folder
    print(f"Making {folder.name} ...", flush=True)
    folder.mkdir(exist_ok=True, parents=True)
    rng, index = np.random.default_rng(0), np.arange(n_variants)
    frequencies, alleles = 0.01 * 50 ** rng.random(n_variants), rng.choice(PAIRS, n_variants)
    ids = np.array([f"rs{number}" for number in rng.permutation(n_variants)], object)
    for cohort in range(N_COHORTS):
        kept = index[rng.random(n_variants) < 0.97]
        is_swapped = rng.random((len(kept), 1)) < 0.1
        p = abs(is_swapped - frequencies[kept, None])
        genotypes = rng.multinomial(N_SAMPLES, np.hstack([(1 - p) ** 2, 2 * p * (1 - p), p**2]))
        centred = FEATURES - (genotypes @ FEATURES.T / N_SAMPLES)[..., None]
        sums = rng.standard_normal(genotypes.shape) * np.sqrt(genotypes)
        scores = results_of(
            (centred @ sums[..., None])[..., 0],
            (centred * genotypes[:, None]) @ centred.swapaxes(1, 2),
            genotypes,
            contig_id=("contigs", np.arange(1, N_CONTIGS + 1).astype(str)),
            variant_contig=("variants", kept * N_CONTIGS // n_variants),
            variant_position=("variants", 1 + 1000 * (kept % (n_variants // N_CONTIGS + 1))),
            variant_id=("variants", ids[kept]),
            variant_allele=(
                ("variants", "alleles"),
                np.where(is_swapped, alleles[kept, ::-1], alleles[kept]),
            ),
            variant_gdc_hwe_p_value=(("variants", "traits"), rng.random((len(kept), 1))),
        )
        # A meta-analysis of one cohort has all the outputs of its scan.
        scan = gdcdist.meta_analysis([scores]).compute()
        scan = scan.drop_vars(
            [f"variant_gdc_{n}" for n in ("n_cohorts", "direction", "heterogeneity_p_value")]
        )
        for suffix in ("zarr", "tsv.gz"):
            gdcdist.write_results(
                scan, folder / f"{cohort}.{suffix}", overwrite=True, progress=False
            )
        named = {"BETA": "beta", "SE": "standard_error", "N": "n", "EAF": "alt_frequency"}
        slim = {
            "MARKERNAME": scan.variant_id.values,
            "EA": scan.variant_allele.values[:, 1],
            "NEA": scan.variant_allele.values[:, 0],
        }
        slim |= {
            column: scan[f"variant_gdc_{name}"].values[:, 0].round(6)
            for column, name in named.items()
        }
        with (folder / f"{cohort}.txt").open("wb") as file:
            file.write("\t".join(slim).encode() + b"\n")
            options = pyarrow.csv.WriteOptions(
                include_header=False, delimiter="\t", quoting_style="none"
            )
            pyarrow.csv.write_csv(pa.table(slim), file, options)
    (folder / "gwama.in").write_text("".join(f"{folder}/{c}.txt\n" for c in range(N_COHORTS)))
    return folder


def against_gwama(n_variants: int) -> None:
    folder = cohorts(n_variants)
    theirs = best_time(
        lambda: run(["GWAMA", "-i", folder / "gwama.in", "-qt", "-o", folder / "gwama"]), 1
    )
    expected = pd.read_csv(
        folder / "gwama.out", sep="\t", usecols=["rs_number", "z"], index_col=0
    ).z
    heading("from", "s", "GWAMA, s", "ratio", "peak MB")
    for name, suffix in (("stores", "zarr"), ("compressed tables", "tsv.gz")):
        inputs, memory = [folder / f"{c}.{suffix}" for c in range(N_COHORTS)], []
        command = ["meta", *inputs, "--same-strand", "--out", folder / "all.zarr", "--overwrite"]
        ours = best_time(lambda: memory.append(run_gdcdist(*command)), 2)  # noqa: B023
        found = gdcdist.load_results(folder / "all.zarr")
        z = (found.variant_gdc_beta / found.variant_gdc_standard_error).values[:, 0]
        np.testing.assert_allclose(z, expected[found.variant_id.values], atol=1e-3)
        report(name, ours, theirs, theirs / ours, round(max(memory)))


if __name__ == "__main__":
    describe_machine()
    against_gwama(int(sys.argv[1]) if sys.argv[1:] else 2_000_000)
