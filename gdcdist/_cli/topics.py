"""Group the many flags of ``study``, ``scan`` and ``fit`` in their help."""

import click

from gdcdist._cli.other_tools import AnsweringCommand

TOPICS = {
    "Traits and covariates": (
        "--pheno --traits --trait-type --events --inverse-normal --unequal-variance "
        "--covar --covariates --categorical --condition --sex --sex-covariate"
    ),
    "Output": "--out --overwrite --checkpoint",
    "Loci": "--genes --threshold --window",
    "Genes as genotypes": "--annotations --set-list --masks --max-allele-frequency --unphased",
    "Tests": "--omnibus --min-genotype-count -b --combine --models",
    "Relatives and population structure": (
        "--pcs --pc-products --save-pcs --mixed-model --no-dominance --solver --array --markers "
        "--loco"
    ),
    "Samples and variants": "--keep --remove --region --variants --exclude",
    "Quality filters": (
        "--min-allele-count --min-allele-frequency --min-call-rate --min-hwe-p --min-info "
        "--pass-only"
    ),
    "P-values": "--method --digits --screen-above --screen-below",
    "Sets of variants": "--sets --windows --weights --max-variants",
    "Reading genotypes": (
        "--dosage --missing --sample-file --ref-allele --autosomes --absent-chunks"
    ),
    "Reading tables": "--id-column --minus-nine --encoding --decimal --sheet",
    "Running": "--threads --workers --scheduler --storage-option --no-progress --help",
}


class TopicalCommand(AnsweringCommand):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            flag: each.get_help_record(ctx) for each in self.get_params(ctx) for flag in each.opts
        }
        for topic, flags in TOPICS.items():
            if rows := list(filter(None, map(records.get, flags.split()))):
                with formatter.section(topic):
                    formatter.write_dl(rows)
