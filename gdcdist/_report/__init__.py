"""A report of a scan and its loci: one HTML file that needs no network."""

from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from gdcdist._errors import InputError, quietly
from gdcdist._loci.annotation import Genes, read_genes
from gdcdist._loci.sites import Places
from gdcdist._loci.table import leads_by_distance
from gdcdist._report import figures
from gdcdist._report.methods import methods_of
from gdcdist._report.traits import TraitReport, gene_overview, number_text, warnings_of
from gdcdist._results.choosing import choose, require_variants
from gdcdist._results.layout import provenance
from gdcdist._results.streaming import held_or_stored
from gdcdist._results.summary_text import cohort_rows
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._storage.ownership import check_overwrite
from gdcdist._version import __version__

# So that the file stays below 20 MB.
_MOST_DRAWN_LOCI, _MOST_DRAWN_TRAITS = 200, 100


def write_report(
    results: xr.Dataset,
    path: PathLike,
    *,
    loci: pd.DataFrame | None = None,
    gene_results: xr.Dataset | None = None,
    gene_hits: pd.DataFrame | None = None,
    b: float | None = None,
    genes: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a report that can be sent to a colleague. It holds no sample's ID or value.

    It has the warnings, the samples and variants at each filter, the components and variance
    components, Manhattan and QQ plots, the loci with their plots and checks, and the methods.

    Parameters
    ----------
    results
        What `gwas_gdc` or `load_results` returned. A lazy scan is computed and held in memory.
    path
        Path or URL of the HTML file.
    loci
        What `check_loci` returned for these results, or some of its rows. By default the loci are
        those of `lead_variants`, which have neither checks nor linkage disequilibrium.
    gene_results, gene_hits
        Those of a `Study`, for a section on collapsed genes.
    b
        Of several values of b other than 4, the one to report.
    genes
        Path or URL of a GTF, GFF3 or BED file, for loci that were found without one.
    overwrite, storage_options
        As in `write_results`.

    Examples
    --------
    >>> import gdcdist, pathlib, tempfile
    >>> ds = gdcdist.simulate_cohort(200, 1000, maf=0.3, effects={20: (1, 0)})
    >>> results = gdcdist.gwas_gdc(ds, traits="trait", omnibus=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     gdcdist.write_report(results, path, loci=gdcdist.check_loci(results, ds))
    ...     "non-additive" in path.read_text()
    True
    """
    location = Location(path, storage_options if "://" in str(path) else None)
    check_overwrite(location, overwrite=overwrite)
    results, layout = choose(results, None, b, prefer="variants")
    require_variants(layout, "write_report")
    if loci is not None and not {"trait", "variant", "neg_log10_p"} <= set(loci):
        raise InputError("loci must be a table that check_loci or lead_variants returned.")
    results = held_or_stored(results)
    places = Places(results)
    annotation = Genes(read_genes(genes, storage_options), places.contigs)
    with quietly():  # The scan's warnings are in the report.
        loci = leads_by_distance(results) if loci is None else loci
        traits = [TraitReport(results, name, loci, places) for name in layout.traits]
        signals = sorted(
            (s for trait in traits for s in trait.signals), key=lambda s: -s["neg_log10_p"]
        )
        drawn = {signal["anchor"] for signal in signals[:_MOST_DRAWN_LOCI]}
        for trait in sorted(traits, key=lambda t: -len(t.signals))[:_MOST_DRAWN_TRAITS]:
            trait.draw(drawn, annotation)
        of_genes = [
            gene_overview(gene_results, t.name)
            for t in traits[:_MOST_DRAWN_TRAITS]
            if gene_results is not None
        ]
    # Traits with the same samples share their components.
    components: dict[str, Any] = {}
    for trait in traits:
        if "density" in (notes := trait.record.get("components", {})):
            components.setdefault(repr(notes["eigenvalues"]), (notes, []))[1].append(trait.name)
    page = _template().render(
        version=__version__,
        study=provenance(results).get("study", {}),
        warnings=warnings_of(results, {trait.name: trait.inflation for trait in traits}),
        cohorts=cohort_rows(provenance(results).get("cohorts", ())),
        traits=traits,
        signals=[signal for trait in traits for signal in trait.signals],
        n_drawn=len(drawn),
        gene_figures=of_genes,
        gene_hits=[] if gene_hits is None else gene_hits.to_dict("records"),
        components=[
            (figures.components(notes), notes, names) for notes, names in components.values()
        ],
        methods=methods_of(traits),
    )
    location.write("", page.encode(errors="replace"))


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = number_text
    return environment.from_string(files(__name__).joinpath("report.html").read_text("utf-8"))
