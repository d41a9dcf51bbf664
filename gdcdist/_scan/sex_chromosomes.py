"""Which contigs are inherited by sex, and a fit for each kind of them.

Males are never heterozygous on X, so without adjustment any difference between the sexes would
look like dominance there.
"""

import logging
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from gdcdist._digest import digest
from gdcdist._errors import InputError, preview, suggest, warn, warn_of_validity
from gdcdist._genotypes.variable import Genotypes
from gdcdist._genotypes.view import load_values
from gdcdist._models.design import Design, usable_samples
from gdcdist._models.model import Fit, Model
from gdcdist._models.strata import StratifiedFit, Stratum
from gdcdist._scan.sex_checks import may_be_doubtful, warn_of_doubtful_names, warn_of_heterozygotes
from gdcdist._status import Status
from gdcdist._tables.cells import tidy_text
from gdcdist._tables.contigs import Contigs
from gdcdist._tables.sex import FEMALE, MALE, SEX_VARIABLE, UNKNOWN, sex_codes
from gdcdist._typing import Array

logger = logging.getLogger("gdcdist")


class _Inheritance(NamedTuple):
    # The sexes that have the contig, if it goes by sex.
    carriers: tuple[int, ...]
    # The sex that has two copies.
    diploid: int | None


_INHERITANCE = {
    "X": _Inheritance((MALE, FEMALE), FEMALE),
    "Y": _Inheritance((MALE,), None),
    "Z": _Inheritance((MALE, FEMALE), MALE),
    "W": _Inheritance((FEMALE,), None),
    "MT": _Inheritance((), None),
}
IS_MALE = "sample_is_male"
NOT_AUTOSOMES = tuple(_INHERITANCE)


class SexChromosomes(NamedTuple):
    contigs: Contigs
    # The keys of `_INHERITANCE` that have variants.
    kinds: list[str]
    # PLINK's codes; None if no sample's sex is known, or it does not matter.
    sex: Array | None

    @property
    def names(self) -> list[str]:
        """The dataset's names of those that go by sex."""
        pairs = zip(self.contigs.names, self.contigs.standard_names, strict=True)
        return [name for name, kind in pairs if kind in self.kinds and _INHERITANCE[kind].carriers]

    def digest(self) -> str:
        return digest(repr(self.contigs.standard_names), "" if self.sex is None else self.sex)


def find_sex_chromosomes(
    ds: xr.Dataset, genotypes: Genotypes, sex: Hashable | None
) -> SexChromosomes | None:
    given = None if sex is None else _named_sex(ds, sex)
    if "contig_id" not in ds or "variant_contig" not in ds:
        return None
    contigs = Contigs.of(ds)
    if _INHERITANCE.keys().isdisjoint(contigs.standard_names) and not may_be_doubtful(contigs):
        return None
    numbers = load_values(ds["variant_contig"].data)
    used = np.unique(numbers[numbers >= 0])
    warn_of_doubtful_names(contigs, used)
    kinds = sorted(_INHERITANCE.keys() & {contigs.standard_names[at] for at in used})
    found = SexChromosomes(contigs, kinds, None)
    if not found.names:
        return found if kinds else None
    codes = _usual_sex(ds) if given is None else given
    numbered = [name for name in found.names if name[-1].isdigit() and "NC_" not in name]
    doubt = (
        f" If {preview(numbered)} is an autosome, give autosomes= to load_dataset (--autosomes)."
        if numbered and not contigs.are_autosomes_given
        else ""
    )
    if not codes.any():
        warn_of_validity(
            f"The samples' sex is unknown, so tests on {preview(found.names)} are not adjusted for "
            "it, and any difference between the sexes gives false hits there. Name a column of "
            f"sex with sex= (--sex).{doubt}"
        )
        return found
    counts = f"{(codes == MALE).sum():,} male, {(codes == FEMALE).sum():,} female"
    logger.info(f"Tests on {preview(found.names)} take sex into account: {counts}.{doubt}")
    for kind in kinds:
        if diploid := _INHERITANCE[kind].diploid:
            rows = np.flatnonzero((np.array([*contigs.standard_names, ""]) == kind)[numbers])
            warn_of_heterozygotes(ds, genotypes, rows, codes, diploid, kind)
    return found._replace(sex=codes)


def stratify(model: Model, design: Design, autosomal: Fit, found: SexChromosomes) -> Fit:
    status = np.zeros(len(design.trait_names), np.int8)
    strata = [Stratum(autosomal, status, None)]
    for carriers, diploid in map(_INHERITANCE.__getitem__, found.kinds):
        if found.sex is None or not carriers:
            strata.append(Stratum(autosomal, status, np.nan if diploid else 0.0))
            continue
        # Sex comes last, so that it is the one to go if a covariate has it already.
        is_male = np.where(np.isin(found.sex, carriers), found.sex == MALE, np.nan)
        with_sex = design.with_covariates(is_male, ["sex"])
        strata.append(Stratum.fitted(model, with_sex, found.sex == diploid if diploid else 0.0))
    if (
        found.sex is not None
        and (lost := (found.sex == UNKNOWN) & usable_samples(design).any(axis=1)).any()
    ):
        warn(f"{lost.sum():,} samples of unknown sex are left out on {preview(found.names)}.")
    pairs = zip(found.kinds, strata[1:], strict=True)
    if outside := [
        k for k, stratum in pairs if (stratum.status == Status.OUTSIDE_MIXED_MODEL).any()
    ]:
        warn(
            f"{preview(outside)} is not tested, since the mixed model was not fitted for it. For "
            "X, make sex a covariate (--sex-covariate), with NA where it is unknown. For Y, fit "
            "and scan the males alone."
        )
    numbers = {kind: at for at, kind in enumerate(found.kinds, 1)}
    # The last one is for the contig -1.
    of_contig = [numbers.get(name, 0) for name in [*found.contigs.standard_names, ""]]
    return StratifiedFit(autosomal, strata, np.array(of_contig))


def with_sex_covariate(ds: xr.Dataset, sex: Hashable | None) -> xr.Dataset:
    codes = _usual_sex(ds) if sex is None else _named_sex(ds, sex)
    return ds.assign({IS_MALE: ("samples", np.where(codes == UNKNOWN, np.nan, codes == MALE))})


def _named_sex(ds: xr.Dataset, name: Hashable) -> Array:
    known = [other for other in ds.variables if ds[other].dims == ("samples",)]
    if name not in known:
        raise InputError(f"The dataset has no {name!r} on samples for sex=. {suggest(name, known)}")
    return sex_codes(tidy_text(load_values(ds[name].data)), str(name))


def _usual_sex(ds: xr.Dataset) -> Array:
    """Take a table's column called sex, and where that is silent, the genotype file's."""
    names = [
        n
        for usual in ("sex", "gender", SEX_VARIABLE)
        for n in ds.variables
        if str(n).casefold() == usual
    ]
    codes = np.zeros(ds.sizes["samples"], np.int8)
    for name in names:
        try:
            given = _named_sex(ds, name)
        except InputError as error:
            warn(f"Sex cannot be taken from {name!r}. {error}")
            continue
        if differing := np.count_nonzero((codes != given) & (codes > 0) & (given > 0)):
            warn(
                f"{names[0]!r} and {name!r} differ in the sex of {differing:,} samples. The first "
                "is used; choose with sex= (--sex)."
            )
        codes = np.where(codes > 0, codes, given)
    return codes
