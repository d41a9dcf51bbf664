"""A fitted mixed model: what it reports, its file, and how a scan is tied to it."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from gdcdist._errors import InputError, StorageError, preview, warn
from gdcdist._genotypes.selection import read_variable
from gdcdist._models.design import CONDITION, Design, usable_samples
from gdcdist._models.mixed.markers import Piece
from gdcdist._models.mixed.scan import MixedModel, spans
from gdcdist._models.mixed.solution import Solution, TraitSolution
from gdcdist._models.mixed.solvers import Relationships
from gdcdist._models.model import Tests
from gdcdist._scan.components import PROJECTION
from gdcdist._scan.sex_chromosomes import NOT_AUTOSOMES
from gdcdist._storage.location import Location, PathLike, StorageOptions
from gdcdist._tables.contigs import PSEUDOAUTOSOMAL, Contigs
from gdcdist._tables.sample_ids import SampleIds, match_samples, unique_ids
from gdcdist._typing import Array

_FORMAT, _FORMAT_VERSION = "gdcdist mixed model", 1
_COMPONENTS = {"additive": 1, "dominance": 2, "residual": 0}
_AGAIN = "Scan with what the model was fitted to, or fit it again."


class MixedModelFit:
    """What `fit_mixed_model` and `load_mixed_model` return, and `gwas_gdc` takes.

    It holds each sample's ID, traits and covariates, and after an exact fit the markers too. Keep
    it as safe as those.
    """

    def __init__(
        self,
        solution: Solution,
        design: Design,
        ids: SampleIds,
        folds: Mapping[str, int],
        record: Mapping[str, Any],
    ) -> None:
        self._solution, self._design, self._folds, self._record = solution, design, folds, record
        self._ids = ids

    @property
    def variance_components(self) -> pd.DataFrame:
        """A row for each trait and component: its variance and its share, with standard errors.

        For a binary trait the variance is that of the log odds, and there are no shares.
        """
        rows, is_binary = [], self._record["trait_type"] == "binary"
        for trait, own in zip(self._design.trait_names, self._solution.traits, strict=True):
            variances, covariance = (
                own.spreads * own.variances,
                np.outer(own.spreads, own.spreads) * own.covariance,
            )
            total = np.nan if is_binary else variances.sum()
            for name, at in _COMPONENTS.items():
                if not np.isnan(square := covariance[at, at]):
                    share = variances[at] / total
                    slopes = (np.eye(3)[at] - share) / total
                    error = np.sqrt(slopes @ np.nan_to_num(covariance) @ slopes)
                    rows.append((trait, name, variances[at], np.sqrt(square), share, error))
        columns = [
            "trait",
            "component",
            "variance",
            "standard_error",
            "share",
            "share_standard_error",
        ]
        return pd.DataFrame(rows, columns=columns)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the fit to one file, which `load_mixed_model` reads.

        Parameters
        ----------
        path
            A path or URL. The file is a NumPy archive, so ``.npz`` is a fitting suffix.
        overwrite
            Replace an existing file.
        storage_options
            Passed to fsspec.

        Examples
        --------
        >>> import gdcdist, tempfile
        >>> ds = gdcdist.simulate_cohort(1200, 100, n_contigs=3)
        >>> fit = gdcdist.fit_mixed_model(ds, traits="trait", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.npz")
        """
        location = Location(path, storage_options)
        if (found := location.info()) and (found["type"] == "directory" or not overwrite):
            raise InputError(f"{location.name} exists. Choose another path, or overwrite a file.")
        design, solution = self._design, self._solution
        header = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "record": self._record}
        header |= {"traits": design.trait_names, "covariates": design.covariate_names}
        header |= {
            "folds": self._folds,
            "ids": [None if own is None else own.to_pylist() for own in self._ids[:2]],
        }
        arrays = {
            "traits": design.traits,
            "covariates": design.covariates,
            "columns": solution.covariates,
            "further": solution.further,
        }
        tuples: dict[str, Any] = {"trait": solution.traits}
        if (own := solution.relationships) is not None:
            arrays |= {
                "sums": own.sums,
                "fold_of_piece": np.array(own.fold_of_piece),
                "shares": own.shares,
            }
            tuples["piece"] = own.pieces
        for kind, items in tuples.items():
            for number, item in enumerate(items):
                arrays |= {f"{kind}/{number}/{name}": part for name, part in item._asdict().items()}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with location.staged() as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return (
            f"<MixedModelFit of {preview(self._design.trait_names)}: {len(self._design.traits):,} "
            f"samples, {self._record['markers']:,} markers, {self._record['solver']}>"
        )


def load_mixed_model(path: PathLike, *, storage_options: StorageOptions = None) -> MixedModelFit:
    """Read a fit that `MixedModelFit.save` or ``gdcdist fit`` wrote.

    Parameters
    ----------
    path
        A path or URL.
    storage_options
        Passed to fsspec.

    Returns
    -------
    MixedModelFit

    Examples
    --------
    >>> import gdcdist, tempfile
    >>> ds = gdcdist.simulate_cohort(1200, 100, n_contigs=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gdcdist.fit_mixed_model(ds, traits="trait", progress=False).save(f"{folder}/fit.npz")
    ...     gdcdist.load_mixed_model(f"{folder}/fit.npz")
    <MixedModelFit of 'trait': 100 samples, 1,200 markers, exact>
    """
    location = Location(path, storage_options)
    if not location.is_file():
        raise InputError(
            f"The mixed model {location.name} does not exist. `gdcdist fit` makes one."
        )
    data = location.read() or b""
    try:
        arrays = dict(np.load(BytesIO(data))) if data.startswith(b"PK") else {}
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise StorageError(f"{location.name} is damaged or cut short: {error}.") from None
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
    if header.get("format") != _FORMAT:
        raise InputError(f"{location.name} is no mixed model that gdcdist saved.")
    if header["format_version"] > _FORMAT_VERSION:
        raise InputError(f"{location.name} was saved by a later gdcdist. Upgrade to read it.")

    def items(kind: str, of: Any, count: int) -> list[Any]:
        return [of(*(arrays[f"{kind}/{at}/{name}"] for name in of._fields)) for at in range(count)]

    relationships = None
    if "sums" in arrays:
        folds = arrays["fold_of_piece"].tolist()
        pieces = items("piece", Piece, len(folds))
        relationships = Relationships(arrays["sums"], pieces, folds, arrays["shares"])
    traits = items("trait", TraitSolution, len(header["traits"]))
    design = Design(arrays["traits"], header["traits"], arrays["covariates"], header["covariates"])
    ids = SampleIds(*(own and pa.array(own, pa.string()) for own in header["ids"]))
    solution = Solution(arrays["columns"], arrays["further"], traits, relationships)
    return MixedModelFit(solution, design, ids, header["folds"], header["record"])


def places_in(fit: MixedModelFit, ds: xr.Dataset) -> Array:
    """Return where each of a dataset's samples is in the fit, or -1."""
    places = match_samples(unique_ids(ds), fit._ids, "the mixed model").rows
    if len(lacking := np.setdiff1d(np.arange(len(fit._design.traits)), places)):
        raise InputError(
            f"The genotypes lack {len(lacking):,} samples of the mixed model, such as "
            f"{preview(fit._ids.individuals.take(lacking[:3]))}. Fit it to those that are scanned."
        )
    return places


def tie(
    fit: MixedModelFit, places: Array, ds: xr.Dataset, design: Design, trait_type: str, tests: Tests
) -> tuple[MixedModel, dict[str, Any]]:
    """Check that a scan is of what was fitted. Return its model, and the fit's provenance."""
    fitted, record = fit._design, fit._record
    if trait_type != record["trait_type"]:
        raise InputError(f"The mixed model is for trait_type={record['trait_type']!r}. {_AGAIN}")
    if unknown := set(design.trait_names) - set(fitted.trait_names):
        raise InputError(f"The mixed model has no trait {preview(sorted(unknown))}. {_AGAIN}")
    traits = [fitted.trait_names.index(name) for name in design.trait_names]
    is_fitted = places[:, None] >= 0
    own = replace(
        fitted,
        traits=np.where(is_fitted, fitted.traits[:, traits][places], np.nan),
        trait_names=design.trait_names,
        covariates=np.where(is_fitted, fitted.covariates[places], np.nan),
    )
    usable = usable_samples(own)
    columns: list[tuple[str, Any, Any, Any]] = [
        (name, design.traits[:, at], own.traits[:, at], usable[:, at])
        for at, name in enumerate(own.trait_names)
    ]
    columns += [
        (name, values, own.covariates[:, own.covariate_names.index(name)], usable.any(axis=1))
        for name, values in zip(design.covariate_names, design.covariates.T, strict=True)
        if name in own.covariate_names
    ]
    for name, ours, theirs, used in columns:
        if count := (~np.isclose(ours[used], theirs[used], 1e-6, 1e-9 * theirs[used].std())).sum():
            raise InputError(
                f"{name!r} differs from the mixed model's for {count:,} samples. {_AGAIN} A "
                "transformation, such as inverse_normal (--inverse-normal), is part of the fit."
            )
    _check_covariates(design, own, np.flatnonzero(usable.any(axis=1)))
    model = MixedModel(
        fit._solution, own, traits, places, _folds(fit, ds), trait_type == "binary", tests
    )
    variances = fit.variance_components.pivot(index="component", columns="trait", values="variance")
    return model, {
        **record,
        "covariates": fitted.covariate_names,
        "variances": variances[list(design.trait_names)].to_dict(),
    }


def _check_covariates(design: Design, fitted: Design, samples: Array) -> None:
    """One side may have more if they add nothing, as a category of absent samples does."""
    for one, other in ((design, fitted), (fitted, design)):
        for name, values in zip(one.covariate_names, one.covariates[samples].T, strict=True):
            # These are seldom at hand where one chromosome is scanned, so the fit's own will do.
            is_supplied = one is fitted and name.startswith((PROJECTION, CONDITION))
            if is_supplied or name in other.covariate_names:
                continue
            if np.isnan(values).any() or not spans(other.covariates[samples], values[:, None]):
                raise InputError(
                    f"Only one of the scan and the mixed model has the covariate {name!r}. {_AGAIN}"
                )


def _folds(fit: MixedModelFit, ds: xr.Dataset) -> Array:
    """A contig without markers is tested with all of them."""
    names, whole = [*Contigs.of(ds).standard_names, ""], len(fit._solution.traits[0].expected) - 1
    used = np.unique(read_variable(ds, "variant_contig"))
    folds = np.full(len(names), -1)
    folds[used] = [fit._folds.get(names[contig], whole) for contig in used]
    autosomes = {names[contig] for contig in used} - {*NOT_AUTOSOMES, *PSEUDOAUTOSOMAL}
    if autosomes and autosomes.isdisjoint(fit._folds):
        warn(
            f"The mixed model has no markers on {preview(sorted(autosomes))}, but on "
            f"{preview(fit._folds)}. If those are other names for them, the tests lose power."
        )
    return folds
