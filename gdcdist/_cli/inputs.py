"""The flags that say which data a command reads, and where it runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from gdcdist import _choices
from gdcdist._cli import options

Decorator = Callable[[Any], Any]
# Split only once the tables are read, since a name can hold a comma.
columns = partial(click.option, multiple=True, metavar="NAMES")


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


tables = _together(
    click.argument("stores", metavar="GENOTYPES...", nargs=-1, required=True),
    options.files("--pheno", "Table of traits, with sample IDs.", required=True),
    options.files("--covar", "Table of covariates, if they are not in --pheno."),
    columns("--covariates", help="Columns to adjust for.  [default: all of --covar]"),
)
events = columns(
    "--events", help="For survival: each trait's column of 1 for an event, 0 if censored."
)
data = _together(
    tables,
    columns(
        "--traits",
        "--trait",
        "traits",
        help="Columns to test.  [default: all of --pheno but sex and the covariates]",
    ),
    click.option(
        "--inverse-normal", is_flag=True, help="Replace traits by normal scores of ranks."
    ),
    options.names(
        "--condition", help="Variants to adjust for, by ID or CONTIG:POSITION[:REF:ALT]."
    ),
    click.option(
        "--pc-products",
        type=click.IntRange(0),
        metavar="N",
        help="And for the squares and products of the first N, such as 3, in admixed samples.",
    ),
    options.files("--markers", "Variants for components and the mixed model.  [default: chosen]"),
    options.files("--array", "Genotypes of the whole genome to choose the markers from."),
    options.files("--keep", "Use only these samples: IID, or FID and IID."),
    options.files("--remove", "Leave out these samples."),
    options.files("--exclude", "Leave out these variants, as markers too."),
)
# A study chooses these, so its flags can also turn them off.
safeguards = _together(
    click.option(
        "--unequal-variance", is_flag=True, help="Let a quantity's variance follow the covariates."
    ),
    click.option("--sex-covariate", is_flag=True, help="Adjust for sex, also from a .fam file."),
    click.option(
        "--pcs", type=click.IntRange(1), metavar="N", help="Adjust for N principal components."
    ),
    click.option("--save-pcs", metavar="FILE", help="Write them to a table that --covar takes."),
    options.trait_type,
)
sex = click.option(
    "--sex", metavar="NAME", help="The column of sex, for X and Y.  [default: found]"
)
filters = _together(
    click.option(
        "--min-allele-count", "--mac", "min_allele_count", type=float, help="Of the minor allele."
    ),
    click.option(
        "--min-allele-frequency",
        "--maf",
        "min_allele_frequency",
        type=float,
        help="Of the minor allele.",
    ),
    click.option("--min-call-rate", type=float, help="Share of a trait's samples with a call."),
    click.option(
        "--min-hwe-p", type=float, help="Of the exact test of Hardy-Weinberg equilibrium."
    ),
    click.option("--min-info", type=float, help="Imputation quality, with --dosage."),
)
loci = _together(
    click.option("--threshold", type=float, default=5e-8, show_default=True, help="Of p-values."),
    click.option(
        "--window",
        type=click.IntRange(0),
        default=500_000,
        show_default=True,
        help="A longer gap, in base pairs, ends a locus.",
    ),
    click.option("--genes", metavar="FILE", help="GTF, GFF3 or BED, to name the nearest gene."),
)
collapsing = _together(
    click.option(
        "--annotations",
        metavar="FILE",
        help="Variants by gene: regenie's annotations, SAIGE's groups, or BED.",
    ),
    click.option("--set-list", metavar="FILE", help="regenie's set list."),
    options.files(
        "--masks", "regenie's mask file, or NAME=LoF,missense; repeatable.  [default: all variants]"
    ),
    click.option(
        "--max-allele-frequency",
        type=float,
        default=0.01,
        show_default=True,
        help="Of a qualifying ALT allele.",
    ),
    click.option(
        "--unphased",
        type=click.Choice(_choices.UNPHASED),
        default="cis",
        show_default=True,
        help="Where heterozygous variants without phase lie.",
    ),
)


# For the checks of loci: what was scanned. The results record how.
scanned = _together(
    click.option(
        "--genotypes", "stores", multiple=True, metavar="FILE", help="Check the loci in these."
    ),
    options.files("--pheno", "With --genotypes: the scan's table of traits."),
    options.files("--covar", "And of covariates."),
    columns("--covariates", help="Needed only for results in a TSV."),
    events,
    options.files("--keep", "As in the scan."),
    options.files("--remove", "As in the scan."),
    click.option(
        "--mixed-model", metavar="FILE", help="The scan's fit, if it is from `gdcdist fit`."
    ),
    click.option("--checkpoint", metavar="FOLDER", help="Of the scan or study.  [default: found]"),
)


def places(verb: str) -> Decorator:
    regions = f"{verb} 12 only, or 12:1000-2000; repeatable."
    return _together(
        click.option("--region", "regions", multiple=True, metavar="REGION", help=regions),
        options.files("--variants", f"{verb} these variants only."),
    )


checkpoint = click.option(
    "--checkpoint",
    metavar="FOLDER",
    help="Keep components and fits here, for a rerun.  [default: OUT.private]",
)
no_dominance = click.option(
    "--no-dominance", is_flag=True, help="Fit the additive mixed model alone."
)
reading = _together(
    options.sample_file,
    options.ref_allele,
    click.option("--autosomes", type=click.IntRange(1), help="Of the species, if X has a number."),
    columns("--categorical", help="Covariates whose numbers are codes."),
    click.option(
        "--id-column", multiple=True, metavar="NAME", help="A table's column of sample IDs."
    ),
    click.option(
        "--minus-nine",
        type=click.Choice(_choices.MINUS_NINE),
        default="auto",
        show_default=True,
        help="What -9 means in the tables.",
    ),
    click.option("--encoding", help="Of the tables.  [default: detected]"),
    click.option(
        "--decimal",
        type=click.Choice(_choices.DECIMAL_MARKS),
        help="Decimal mark.  [default: detected]",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--absent-chunks",
        type=click.Choice(_choices.ABSENT_CHUNKS),
        help="An absent chunk is all zero, or was lost.  [default: warn; error if it must be lost]",
    ),
)
running = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--workers", type=click.IntRange(1), help="Run on a local cluster of this size."),
    click.option(
        "--threads", type=click.IntRange(1), help="In all, on this machine.  [default: cores]"
    ),
    options.storage_options,
    options.overwrite,
    options.no_progress,
)
