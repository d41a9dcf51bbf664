"""Tell cases from controls, and events from censored times, in whatever coding."""

import logging
from contextlib import suppress

import numpy as np
import pandas as pd

from gdcdist._errors import InputError, preview, warn
from gdcdist._text import as_text
from gdcdist._typing import Array, Floats

logger = logging.getLogger("gdcdist")

_YES = "case cases yes y true t affected positive present diseased dead died deceased event"
_NO = "control controls ctrl no n false f unaffected negative absent healthy alive censored"
_WORDS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)
_MISSING = ("", "na", "nan", "-9")


def read_status(values: Array, name: str, role: str) -> Floats:
    """Return 1, 0 or NaN for each sample. The role is "trait" or "event"."""
    codes, distinct = pd.factorize(values.astype(object) if values.dtype.kind in "SUT" else values)
    labels = [label.strip() for label in as_text(np.asarray(distinct, object)).tolist()]
    keys = list(map(_key, labels))
    meanings = _meanings({*keys} - {*_MISSING}, name, role, labels)
    status: Floats = np.array([*(meanings.get(key, np.nan) for key in keys), np.nan])[codes]
    shown = {meanings.get(key): label for key, label in zip(keys, labels, strict=True)}
    shown = {1: "True", 0: "False"} if values.dtype == bool else shown
    nouns = ("cases", "controls") if role == "trait" else ("events", "censored")
    parts = (
        f"{(status == code).sum():,} {noun}" + (f" ({shown[code]})" if code in shown else "")
        for code, noun in zip((1, 0), nouns, strict=True)
    )
    logger.info(f"{name}: {', '.join(parts)}, {np.isnan(status).sum():,} missing.")
    return status


def is_status(values: Array) -> bool:
    """Whether a trait seems to be a disease: it has words, or is coded 0/1, 1/2 or as by PLINK."""
    distinct = pd.unique(values[~pd.isna(values)].astype(object))
    keys = set(map(_key, as_text(distinct[:9]))) - {*_MISSING}
    return keys <= {"0", "1", "2"} or keys <= _WORDS.keys()


def check_times(times: Floats, names: list[str]) -> None:
    for column in np.flatnonzero((times < 0).any(axis=0)):
        raise InputError(
            f"The trait {names[column]!r} holds times to an event, but has the value "
            f"'{np.nanmin(times[:, column]):g}'. Write NA for an unknown time."
        )


def _key(label: str) -> str:
    with suppress(ValueError):
        return repr(float(label)).removesuffix(".0")
    return label.casefold()


def _meanings(keys: set[str], name: str, role: str, labels: list[str]) -> dict[str, float]:
    if keys <= {"0", "1"}:
        return {"0": 0, "1": 1}
    if keys == {"0", "1", "2"} and role == "trait":
        warn(
            f"The trait {name!r} holds 0, 1 and 2, so 0 is read as missing, as PLINK reads it. If "
            "it has three classes, recode it as 0 and 1."
        )
        keys = {"1", "2"}
    if keys <= {"1", "2"}:
        return {"1": 0, "2": 1}
    if keys <= _WORDS.keys():
        return _WORDS
    known = _WORDS.keys() if keys & _WORDS.keys() else {"0", "1"}
    odd = [label for label in labels if _key(label) not in {*known, *_MISSING}]
    subject = (
        f"The trait {name!r} is not binary" if role == "trait" else f"{name!r} marks no events"
    )
    pair = "control and case" if role == "trait" else "censored and event"
    raise InputError(
        f"{subject}: it holds {preview(odd)}. Code {pair} as 0 and 1, as 1 and 2, or with those "
        "words or no and yes."
    )
