"""A scan's arguments, checked and frozen.

Dask's keys, the check before resuming and the provenance all follow from `Settings.record`.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import xarray as xr

from gdcdist import pvalues
from gdcdist._choices import MISSING_CALLS, SCAN_METHODS, TRAIT_TYPES, check_choice
from gdcdist._errors import InputError, preview
from gdcdist._genotypes.selection import read_variable
from gdcdist._models.model import Tests
from gdcdist._models.quality import Filters
from gdcdist._models.shapes import REMEDIES
from gdcdist._text import as_text
from gdcdist._typing import Floats

# Every other argument of a scan must be a field. These bring data, or change no number.
_NOT_SETTINGS = ("ds", "genes", "storage_options", "merge")
_MOST_CONDITIONS = 1000
_NAMED_MODELS = {"additive": 0.5, "recessive": 0.0, "dominant": 1.0, "genotypic": None}
# The filters, and their largest values.
_MOST = {
    "min_allele_count": np.inf,
    "min_allele_frequency": 0.5,
    "min_call_rate": 1,
    "min_hwe_p": 1,
    "min_info": 1,
}
_OPTIONS_OF_METHOD = {"appell": ("digits",), "screen": ("screen_above", "screen_below")}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the scans of variants and of sets share."""

    traits: tuple[Hashable, ...]
    covariates: tuple[Hashable, ...]
    # A tuple gives the results the dimension b.
    b: float | tuple[float, ...]
    dosage: Hashable | None
    call_genotype: Hashable
    condition: tuple[str, ...]
    loco: Hashable | None
    inverse_normal: bool
    unequal_variance: bool
    sex: Hashable | None
    pass_only: bool
    missing: str = "mean"
    add_intercept: bool = True
    trait_type: str = "quantitative"
    events: tuple[Hashable, ...] = ()
    # The provenance says which.
    mixed_model: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Take all the arguments of a public scan."""
        given = {name: value for name, value in arguments.items() if name not in _NOT_SETTINGS}
        return cls(**given | cls._checked(given))

    @classmethod
    def _checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        bs = tuple(check_b(given["b"]).tolist())
        check_choice("trait_type", given["trait_type"], TRAIT_TYPES)
        cls._check_pairings(given)
        return {
            "unequal_variance": bool(given["unequal_variance"]),
            "traits": as_tuple(given["traits"]),
            "covariates": as_tuple(given["covariates"]),
            "b": bs if np.ndim(given["b"]) else bs[0],
            "condition": _condition_names(given["condition"]),
            "inverse_normal": bool(given["inverse_normal"]),
            "pass_only": bool(given["pass_only"]),
        }

    @classmethod
    def _check_pairings(cls, given: Mapping[str, Any]) -> None:
        trait_type = given["trait_type"]
        refused = {
            f"trait_type={trait_type!r}": (trait_type != "quantitative", "it is for quantities"),
            "loco": (given["loco"] is not None, "its predictions are for equal weights"),
        }
        _refuse("unequal_variance", refused if given["unequal_variance"] else {})

    @property
    def bs(self) -> tuple[float, ...]:
        return self.b if isinstance(self.b, tuple) else (self.b,)

    @property
    def tests(self) -> Tests:
        return Tests(self.bs)

    @property
    def remedies(self) -> dict[str, str]:
        """The words for the `REMEDIES` whose option this scan does not have, and would accept."""
        of_fit = ("inverse_normal", "trait_type", "unequal_variance") if self.mixed_model else ()
        return {
            name: f"{words} with a new fit" if option in of_fit else words
            for name, (option, value, words) in REMEDIES.items()
            if self._takes(option, value)
        }

    def _takes(self, option: str, value: Any) -> bool:
        present = getattr(self, option, value)
        if present == value or (present and not isinstance(present, str)):
            return False
        try:
            self._check_pairings(vars(self) | {option: value})
        except InputError:
            return False
        return True

    def record(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, kw_only=True)
class VariantSettings(Settings):
    method: str
    # None unless the method has the option.
    digits: int | None
    screen_above: float | None
    screen_below: float | None
    combine: bool
    # Labels: a model's name, or "h=" and a number.
    models: tuple[str, ...]
    min_allele_count: float
    min_allele_frequency: float
    min_call_rate: float
    min_hwe_p: float
    min_info: float
    omnibus: bool
    # None without the omnibus test.
    min_genotype_count: float | None

    @classmethod
    def _checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        check_choice("missing", given["missing"], MISSING_CALLS)
        check_choice("method", given["method"], SCAN_METHODS)
        checked = super()._checked(given)
        # Only least squares has an exact test, so there the default means the best that there is.
        is_exact = given["trait_type"] == "quantitative" or given["method"] != "exact"
        fewest = check_range("min_genotype_count", given["min_genotype_count"], 0, np.inf)
        if given["combine"] and (np.size(checked["b"]) < 2 or given["method"] != "exact"):
            raise InputError(
                "combine needs several values of b, such as 1, 2, 3, 4, and exact p-values."
            )
        return {
            **checked,
            **_method_options(given),
            **{name: check_range(name, given[name], 0, high) for name, high in _MOST.items()},
            "add_intercept": bool(given["add_intercept"]),
            "combine": bool(given["combine"]),
            "method": given["method"] if is_exact else "saddlepoint",
            "events": as_tuple(given["events"]),
            "mixed_model": _has_mixed_model(given),
            "omnibus": bool(given["omnibus"]),
            "min_genotype_count": fewest if given["omnibus"] else None,
            "models": tuple(dict.fromkeys(map(_model_label, as_tuple(given["models"])))),
        }

    @classmethod
    def _check_pairings(cls, given: Mapping[str, Any]) -> None:
        super()._check_pairings(given)
        trait_type, method = given["trait_type"], given["method"]
        check_trait_type(trait_type, given["events"])
        if shared := set(as_tuple(given["events"])) & set(as_tuple(given["covariates"])):
            raise InputError(f"{preview(shared)} marks the events, so it cannot be a covariate.")
        if given["omnibus"] and method == "screen":
            raise InputError("omnibus needs p-values, and method='screen' leaves most as bounds.")
        is_quantity, has_loco = trait_type == "quantitative", given["loco"] is not None
        if _has_mixed_model(given):
            _refuse(
                "mixed_model", {"loco": (has_loco, "both would correct for the same relatives")}
            )
        if is_quantity and method != "saddlepoint":
            return
        refused = {
            f"method={method!r}": (method in ("screen", "appell"), "it assumes Gaussian errors"),
            "inverse_normal": (given["inverse_normal"] and not is_quantity, "it is for quantities"),
            "combine": (given["combine"], "it is exact only for Gaussian errors; use omnibus"),
            "loco": (has_loco, "its predictions are for Gaussian least squares"),
        }
        _refuse("method='saddlepoint'" if is_quantity else f"trait_type={trait_type!r}", refused)

    @property
    def filters(self) -> Filters:
        return Filters(**{name: getattr(self, name) for name in _MOST})

    @property
    def tests(self) -> Tests:
        options = {name: getattr(self, name) for name in _OPTIONS_OF_METHOD.get(self.method, ())}
        classical = [
            _NAMED_MODELS[label] if label in _NAMED_MODELS else float(label.removeprefix("h="))
            for label in self.models
        ]
        return Tests(
            self.bs, self.method, options, self.combine, classical, self.min_genotype_count
        )


@dataclass(frozen=True, kw_only=True)
class SetSettings(Settings):
    weights: Hashable | None
    max_variants: int

    @classmethod
    def _checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(given["weights"], str | None):
            raise InputError('weights must be the name of a variable on variants, "beta" or None.')
        most = int(check_range("max_variants", given["max_variants"], 1, 10_000))
        return super()._checked(given) | {"max_variants": most}

    @classmethod
    def _check_pairings(cls, given: Mapping[str, Any]) -> None:
        if given["trait_type"] in TRAIT_TYPES[1:]:
            raise InputError(
                "Sets are tested for quantitative traits only: the saddle point, which keeps the "
                "level with few cases or events, is worked out for single variants. For a "
                "disease, test genes with collapse_genes (gdcdist collapse)."
            )
        super()._check_pairings(given)


def as_tuple(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return (
        tuple(names)
        if isinstance(names, Iterable) and not isinstance(names, str | bytes)
        else (names,)
    )


def check_b(b: float | Sequence[float]) -> Floats:
    try:
        bs = np.atleast_1d(np.asarray(b, float))
    except (TypeError, ValueError):
        raise InputError(f"b must be a number or a list of numbers, not {b!r}.") from None
    if bs.ndim > 1 or bs.size == 0 or not ((bs >= 0) & (bs <= 4)).all():
        raise InputError(f"b must lie in [0, 4], as one number or a list; got {b!r}.")
    if len(set(bs.tolist())) < len(bs):
        raise InputError(f"b lists a value twice: {b!r}.")
    return bs


def check_range(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number in [{low:g}, {high:g}], not {value!r}.")
    return float(value)


def check_trait_type(trait_type: str, events: Any) -> None:
    check_choice("trait_type", trait_type, TRAIT_TYPES)
    if bool(as_tuple(events)) != (trait_type == "survival"):
        raise InputError(
            "trait_type='survival' (--trait-type) and events (--events) go together: the traits "
            "are times, and the events say which of those were not censored."
        )


def check_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    return int(seed)


def _condition_names(condition: Any) -> tuple[str, ...]:
    if not isinstance(condition, xr.Dataset):
        return tuple(map(str, as_tuple(condition)))
    if condition.sizes.get("variants", 0) > _MOST_CONDITIONS:
        raise InputError("As condition, give a dataset of the variants to condition on alone.")
    return tuple(as_text(read_variable(condition, "variant_id")))


def _has_mixed_model(given: Mapping[str, Any]) -> bool:
    return given["mixed_model"] is not None and given["mixed_model"] is not False


def _refuse(subject: str, refused: Mapping[str, tuple[bool, str]]) -> None:
    for option, (is_given, reason) in refused.items():
        if is_given:
            raise InputError(f"{option} does not go with {subject}: {reason}.")


def _method_options(given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: given[name] for name in _OPTIONS_OF_METHOD.get(given["method"], ())}
    if options:  # Refused now, and not when the first block is computed.
        pvalues.neg_log10_p(0, [1], 10, method=given["method"], **options)
    unused = dict.fromkeys(name for names in _OPTIONS_OF_METHOD.values() for name in names)
    return unused | {
        name: (int if name == "digits" else float)(value) for name, value in options.items()
    }


def _model_label(model: Any) -> str:
    if isinstance(model, str) and model in _NAMED_MODELS:
        return model
    if isinstance(model, Real) and np.isfinite(float(model)):
        return f"h={float(model):.15g}"
    raise InputError(
        f"A model is {preview(_NAMED_MODELS, 4)} or a heterozygous effect h, not {model!r}."
    )
