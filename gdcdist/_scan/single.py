"""The test of one variant, on arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gdcdist._choices import SCAN_METHODS, check_choice
from gdcdist._errors import InputError
from gdcdist._genotypes.block_reading import HeldBlock
from gdcdist._genotypes.encodings import Dosages, Sites
from gdcdist._models.design import Design
from gdcdist._models.quality import Filters
from gdcdist._models.stages import evaluate
from gdcdist._scan.gwas import check_options
from gdcdist._scan.outcomes import read_status
from gdcdist._scan.sample_data import check_finite, with_events
from gdcdist._scan.setup import choose_model
from gdcdist._scan.variant_job import VariantJob
from gdcdist._status import Status
from gdcdist._sums.dosages import LastAxis
from gdcdist._typing import Array, Floats

# Those that are options of `gdc_test`.
_REMEDIES = ("saddlepoint", "binary")


@dataclass(frozen=True)
class GdcTestResult:
    """What `gdc_test` returns. It unpacks to ``statistic, pvalue``, as those of scipy.stats do.

    Attributes
    ----------
    statistic
        The GDC statistic k.
    pvalue, neg_log10_p
        The p-value, and its -log10, which stays accurate where that underflows.
    eigenvalues
        Of the null distribution, largest first.
    n
        The number of samples in the test.
    status
        ``"tested"``, or the name of the status code that says why the p-value is NaN.
    omnibus_pvalue, omnibus_neg_log10_p
        NaN unless the omnibus test was asked for.
    """

    statistic: float
    pvalue: float
    neg_log10_p: float
    eigenvalues: tuple[float, ...]
    n: int
    status: str
    omnibus_pvalue: float = math.nan
    omnibus_neg_log10_p: float = math.nan

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))


def gdc_test(
    x: ArrayLike,
    y: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    b: float = 3.0,
    missing: str = "mean",
    method: str = "exact",
    trait_type: str = "quantitative",
    events: ArrayLike | None = None,
    omnibus: bool = False,
    min_genotype_count: float = 5,
) -> GdcTestResult:
    """Test one biallelic variant for association with a trait.

    Parameters
    ----------
    x
        Each sample's allele count or dosage, in [0, 2]; NaN if missing.
    y
        The trait. Samples with NaN here or in a covariate are left out.
    covariates
        Numbers, with one or two dimensions, samples first. An intercept is always included.
    events
        For a survival trait, which of the times in `y` ended in the event.
    b, missing, method, trait_type, omnibus, min_genotype_count
        As in `gwas_gdc`, with a single b and without ``method="screen"``.

    Returns
    -------
    GdcTestResult

    Examples
    --------
    >>> import gdcdist
    >>> x = [0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2]
    >>> y = [1.2, 0.7, 1.9, 0.4, 2.8, 3.1, 2.2, 3.6, 2.5, 2.9, 3.3, 2.4]
    >>> result = gdcdist.gdc_test(x, y)
    >>> round(result.statistic, 4), round(result.pvalue, 6)
    (6.1412, 0.003761)
    """
    if np.ndim(b):
        raise InputError("gdc_test takes one b; gwas_gdc takes several.")
    check_choice("method", method, [name for name in SCAN_METHODS if name != "screen"])
    options = {"b": b, "missing": missing, "method": method, "trait_type": trait_type}
    options |= {"omnibus": omnibus, "min_genotype_count": min_genotype_count}
    options |= {"traits": "y", "events": () if events is None else "events"}
    settings = check_options(options)
    dosages = _columns("x", x)
    trait = _status("y", y, "trait") if trait_type == "binary" else _columns("y", y)
    given = np.empty((len(trait), 0)) if covariates is None else _columns("covariates", covariates)
    if dosages.shape != (len(trait), 1) or trait.shape[1] != 1 or len(given) != len(trait):
        raise InputError(
            "x, y and covariates must have one value or row for each sample; their shapes are "
            f"{np.shape(x)}, {np.shape(y)} and {given.shape}."
        )
    names = [f"column {column}" for column in range(given.shape[1])]
    check_finite(trait, ["y"], "trait")
    check_finite(given, names, "covariate")
    design = Design(trait, ["y"], given, names)
    if events is not None:
        design = with_events(design, _status("events", events, "event"))
    fit = choose_model(settings, design)[0].fit(design)
    if omnibus or fit.looks_again:
        fit.warn_of_misfit(
            design, settings.tests, {k: v for k, v in settings.remedies.items() if k in _REMEDIES}
        )
    job = VariantJob(Dosages("x", LastAxis.ALT_ALLELES, 2), fit, Filters())
    genotypes, sites = HeldBlock([dosages[None]]), Sites({"index": np.zeros(1, int)})
    tests = evaluate(
        job.finish([job.sums(genotypes, sites)], sites, genotypes), fit.stages(settings.tests)
    )
    return GdcTestResult(
        statistic=tests["statistic"].item(),
        pvalue=tests["p_value"].item(),
        neg_log10_p=tests["neg_log10_p"].item(),
        eigenvalues=tuple(tests["eigenvalue"].ravel().tolist()),
        n=tests["n"].item(),
        status=Status(tests["status"].item()).name.lower(),
        **{
            name.replace("p_value", "pvalue"): values.item()
            for name, values in tests.items()
            if name.startswith("omnibus_")
        },
    )


def _status(name: str, values: ArrayLike, role: str) -> Floats:
    if np.size(values) != len(np.atleast_1d(values)):
        raise InputError(f"{name} must have one value for each sample, not {np.shape(values)}.")
    given: Array = np.ma.filled(np.ma.asarray(values, object), np.nan)
    return read_status(given.ravel(), name, role)[:, None]


def _columns(name: str, values: ArrayLike) -> Floats:
    try:
        array: Floats = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have one or two dimensions, not {array.ndim}.")
    return np.asarray(array[:, None] if array.ndim == 1 else array)
