"""Answer the flags of plink2 and regenie with ours."""

import click

_CONVERT = "run `gdcdist convert FILE cohort.vcz` once, then `gdcdist scan cohort.vcz`"
_ANSWERS = {
    "--bfile --pfile --bpfile --bed --pgen --bgen": "name the file first: `gdcdist scan FILE`",
    "--vcf --bcf": _CONVERT,
    "--sample": "use --sample-file",
    "--glm --linear --assoc --qt": "leave it out; -b 4 is the additive test; see also --models",
    "--logistic --bt": "use --trait-type binary",
    "--firth --spa --approx --pThresh --1 --cc12": "leave it out; --trait-type binary sees to it",
    "--t2e --eventColList": "use --trait-type survival, with --events",
    "--phenoFile": "use --pheno",
    "--covarFile": "use --covar",
    "--pheno-name --pheno-col-nums --mpheno --phenoCol --phenoColList": "use --traits, with names",
    "--covar-name --covar-col-nums --covarCol --covarColList": "use --covariates, with names",
    "--catCovarList --split-cat-pheno": "use --categorical",
    "--covar-variance-standardize --variance-standardize --vif --max-corr": (
        "leave it out; the scale of covariates does not matter, and collinear ones are dropped"
    ),
    "--quantile-normalize --pheno-quantile-normalize --apply-rint": "use --inverse-normal",
    "--extract --snp --snps": "use --variants, with a file of IDs",
    "--exclude-snp --exclude-snps": "use --exclude, with a file of IDs",
    "--chr --chrList --from-bp --to-bp --range --autosome --not-chr": (
        "use --region, such as 12 or 12:1000-2000, once for each"
    ),
    "--chr-set --autosome-num --nauto --cow --dog --horse --mouse --sheep": "use --autosomes",
    "--geno": "use --min-call-rate, with 1 minus that number",
    "--minMAC": "use --mac",
    "--hwe": "use --min-hwe-p",
    "--mach-r2-filter --minimac3-r2-filter --minINFO": "use --min-info, with --dosage",
    "--var-filter": "use --pass-only",
    "--update-sex": "put sex into a table, and name its column with --sex",
    "--condition-list": "use --condition, with the IDs",
    "--pred": "use --mixed-model, or --loco for regenie's own predictions",
    "--step": "step 1 is `gdcdist fit`, and step 2 `gdcdist scan --mixed-model FILE`",
    "--pca": "use --pcs N",
    "--input-missing-phenotype --no-input-missing-phenotype": "use --minus-nine",
    "--memory --bsize --allow-extra-chr --allow-no-sex --silent": "leave it out",
}


class AnsweringCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            for flags, answer in _ANSWERS.items():
                if error.option_name in flags.split():
                    message = f"{error.option_name} is a flag of PLINK or regenie. Here, {answer}."
                    raise click.UsageError(message, ctx) from None
            raise
