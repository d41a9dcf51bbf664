"""Plots of a scan. Each draws on the matplotlib axes given, or on a new figure, and returns them.

Each call computes a lazy result once. Before drawing several plots, compute or save the result.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gdcdist._errors import InputError
from gdcdist._results import layout as _layout
from gdcdist.plots import _common

__all__ = ["gdc_versus_additive", "manhattan", "qq", "trait_by_genotype"]


def manhattan(
    results: xr.Dataset,
    *,
    trait: str | None = None,
    b: float | None = None,
    thresholds: float | Sequence[float] = (5e-8, 1e-5),
    labels: int = 10,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """Draw -log10 p along the genome, with one panel for each b.

    Parameters
    ----------
    results
        What ``gwas_gdc``, ``gwas_gdc_sets`` or ``load_results`` returned.
    trait
        The trait to draw, where the results hold several.
    b
        Draw this b only.
    thresholds
        The p-values at which to draw lines. Variants past the smallest are highlighted.
    labels
        The most lead variants to name in a panel, strongest first, as far as there is room.
    ax
        Where to draw: as many axes as there are panels.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes of a single panel, or an array of them, as ``pyplot.subplots`` gives.

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(500, 1000, n_contigs=5, maf=0.4, effects={70: (1, 0)})
    >>> ax = gdcdist.plots.manhattan(gdcdist.gwas_gdc(ds, traits="trait"))
    >>> [label.get_text() for label in ax.texts]
    ['var70']
    """
    from gdcdist.plots._manhattan import draw, load

    results, layout = _layout.choose(results, trait, b)
    _layout.require_one_trait(layout)
    cutoffs = sorted(map(_layout.neg_log10_threshold, np.ravel(thresholds).tolist()), reverse=True)
    if not isinstance(labels, Integral) or labels < 0:
        raise InputError(f"labels must be the number of variants to name, not {labels!r}.")
    axes = _common.panels(ax, len(layout.b), (10, 1.3 + 2.3 * len(layout.b)))
    draw(axes, load(results, layout), layout, cutoffs, int(labels))
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def qq(
    results: xr.Dataset, *, trait: str | None = None, b: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw observed against expected -log10 p, with the genomic inflation of each b.

    The band holds 95% of null p-values at each rank if the variants are independent.

    Parameters
    ----------
    results
        What ``gwas_gdc``, ``gwas_gdc_sets`` or ``load_results`` returned.
    trait
        The trait to draw, where the results hold several.
    b
        Draw this b only.
    ax
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(500, 200), traits="trait")
    >>> gdcdist.plots.qq(results).get_title()
    'trait,  b = 3'
    """
    from gdcdist.plots._qq import draw

    results, layout = _layout.choose(results, trait, b)
    _layout.require_one_trait(layout)
    (ax,) = _common.panels(ax, 1, (4.5, 4.5))
    loaded = layout.keep(results, ["neg_log10_p"], sites=False).compute()
    draw(ax, layout.matrix(loaded, "neg_log10_p"), layout, is_screened=layout.has(results, "bound"))
    return ax


def gdc_versus_additive(
    results: xr.Dataset,
    *,
    trait: str | None = None,
    b: float | None = None,
    threshold: float = 5e-8,
    ax: Axes | None = None,
) -> Axes:
    """Draw each variant's GDC p-value against its additive one. Above the diagonal, GDC gains.

    The additive p-value is that of b = 4 if the results hold it. Otherwise it is the t test of
    beta on n - 2 degrees of freedom, which differs visibly only if there are few samples for
    each covariate.

    Parameters
    ----------
    results
        What ``gwas_gdc`` or ``load_results`` returned.
    trait, b
        Which to draw, where the results hold several. b = 4 does not count as one.
    threshold
        The p-value at which variants are coloured by the tests that find them.
    ax
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gdcdist
    >>> results = gdcdist.gwas_gdc(gdcdist.simulate_cohort(500, 200), traits="trait", b=[2, 4])
    >>> gdcdist.plots.gdc_versus_additive(results).get_title()
    'trait,  b = 2'
    """
    from gdcdist.plots._versus import draw

    results, layout = _layout.choose(results, trait, None)
    _layout.require_one_trait(layout)
    if 4 not in layout.b:
        _layout.require_variants(layout, "Without b = 4, gdc_versus_additive")
    if b is None and len(layout.b) == 2 and 4 in layout.b:
        b = min(layout.b)
    chosen = _layout.choose(results, None, b)[1]
    _layout.require_one_b(chosen)
    cutoff = _layout.neg_log10_threshold(threshold)
    (ax,) = _common.panels(ax, 1, (4.8, 4.8))
    draw(ax, results, layout, chosen.b[0], cutoff)
    return ax


def trait_by_genotype(
    ds: xr.Dataset,
    variant: int | str,
    *,
    trait: str,
    covariates: str | Sequence[str] = (),
    dosage: str | None = None,
    points: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a trait by genotype with the additive fit. Means that leave the line show dominance.

    Parameters
    ----------
    ds
        The dataset that holds the genotypes and the trait.
    variant
        An index along ``variants``, or a ``variant_id``. Its ALT alleles are pooled.
    trait
        The name of a variable on ``samples``.
    covariates
        The names of variables to adjust the trait for. Samples that lack a call, the trait or
        a covariate are left out.
    dosage
        The name of a variable of dosages or probabilities, as in `gwas_gdc`. The means are
        then those of the samples nearest to each genotype.
    points
        Draw the samples too, up to 1,500 of each genotype. Without them a small effect is
        easier to see.
    ax
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gdcdist
    >>> ds = gdcdist.simulate_cohort(10, 1000, effects={7: (1, 0)})
    >>> gdcdist.plots.trait_by_genotype(ds, "var7", trait="trait").get_title()
    'var7 (1:80,000)'
    """
    from gdcdist.plots import _genotype

    names = [covariates] if isinstance(covariates, str) else list(covariates)
    index = _genotype.variant_index(ds, variant)
    x, y = _genotype.adjusted(ds, index, trait, names, dosage)
    (ax,) = _common.panels(ax, 1, (4.8, 4.2))
    _genotype.label(ax, ds, index, _genotype.draw(ax, x, y, points=points))
    ax.set_ylabel(f"{trait}, adjusted" if names else trait, parse_math=False)
    return ax
