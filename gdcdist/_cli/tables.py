"""Join the tables that the command line names, and find out which columns it means."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np
import xarray as xr

from gdcdist._cli.options import options_for
from gdcdist._errors import GdcWarning, InputError, suggest, warn
from gdcdist._tables.header import check_id_column, clean, fold
from gdcdist._tables.join import assign_columns, match_rows, read_columns
from gdcdist._tables.table import Table, read_table
from gdcdist._text import as_text
from gdcdist._typing import Array

Arguments = Mapping[str, Any]
_SEX_NAMES = ("sex", "gender")


class JoinedTables(NamedTuple):
    ds: xr.Dataset
    traits: list[str]
    covariates: list[str]
    # The variable that holds the samples' sex, in the codes of its table.
    sex: str | None
    events: list[str]


def add_tables(ds: xr.Dataset, arguments: Arguments) -> JoinedTables:
    """Join the columns that are used, in the place of any variables of the same names."""
    by_path = _read_tables(ds, arguments)
    tables = list(by_path.values())
    pheno, covar = ([by_path[p] for p in dict.fromkeys(arguments[f])] for f in ("pheno", "covar"))
    sex = clean(arguments["sex"]) if arguments["sex"] else None
    # Not made distinct, since they pair with the traits.
    events = _expanded(arguments["events"], pheno, covar)
    traits, covariates, categorical = _choose_columns(pheno, covar, sex, events, arguments)
    sources = {name: _holders(name, covar, pheno) for name in covariates}
    sources |= {name: _holders(name, pheno, covar) for name in (*traits, *events)}
    if sex is not None and sex not in sources:
        is_stored = sex in ds.variables and ds[sex].dims == ("samples",)
        if not is_stored or any(sex in table.header for table in tables):
            sources[sex] = _holders(sex, covar, pheno)

    rows, columns = {}, {}
    for table in tables:
        names = [name for name, holders in sources.items() if table in holders]
        if table in covar and table not in pheno and not names:
            warn(f"No column of {table.source} is used. Name those to adjust for in --covariates.")
        if names or table in pheno:
            table.load([*names, *filter(_is_sex, table.names)])
            try:
                rows[table] = match_rows(ds, table)
            except InputError:
                if names:
                    raise
                continue
            columns[table] = read_columns(
                table, rows[table].copy, names, categorical, traits, arguments["minus_nine"]
            )
    for table in pheno:
        if len(pheno) > 1 and not columns.get(table):
            warn(f"No column of {table.source} is used. Name those to test in --traits.")
    values = {
        name: _merge(name, [(table, rows[table], columns[table][name]) for table in holders])
        for name, holders in sources.items()
    }
    if sex is None:
        sex = next(filter(_is_sex, sources), None)
    if sex is None and (found := _unrequested_sex(ds, tables, rows)):
        sex, values[found[0]] = found
    ds = ds.drop_vars(
        [n for n in values if n != "sample_id" and n in ds and ds[n].dims == ("samples",)]
    )
    ds = assign_columns(ds, values, _files(tables))
    return JoinedTables(ds, traits, covariates, sex, events)


def _read_tables(ds: xr.Dataset, arguments: Arguments) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for flag, prefix in (("pheno", "PHENO"), ("covar", "COVAR")):
        for path in arguments[flag]:
            tables[path] = tables.get(path) or read_table(
                path,
                ds=ds,
                id_column=tuple(arguments["id_column"]),
                prefix=prefix,
                taken=_names(list(tables.values())),
                storage_options=options_for(os.fspath(path), arguments["storage_options"]),
                **{name: arguments[name] for name in ("encoding", "decimal", "sheet")},
            )
    everything = [name for table in tables.values() for name in table.header]
    for name in arguments["id_column"]:
        check_id_column(name, everything, _files(list(tables.values())))
    return tables


def _choose_columns(
    pheno: list[Table], covar: list[Table], sex: str | None, events: list[str], arguments: Arguments
) -> tuple[list[str], list[str], list[str]]:
    """Return the traits, the covariates, and those of them that are categorical."""
    traits = _resolve(arguments["traits"], pheno, covar)
    covariates = _resolve(arguments["covariates"], covar, pheno)
    covariates = covariates or [name for name in _names(covar) if name not in (*traits, *events)]
    traits = traits or [
        name
        for name in _names(pheno)
        if name not in (*covariates, *events, sex) and not _is_sex(name)
    ]
    if not traits:
        raise InputError(
            f"{_files(pheno)} has no column to test besides the IDs, sex and the covariates. "
            "Name the traits with --traits."
        )
    categorical = _resolve(arguments["categorical"], covar, pheno)
    for name in categorical:
        if name not in covariates:
            raise InputError(f"--categorical {name} is no covariate. {suggest(name, covariates)}")
    return traits, covariates, categorical


def _resolve(values: Sequence[str], own: list[Table], others: list[Table]) -> list[str]:
    return list(dict.fromkeys(_expanded(values, own, others)))


def _expanded(values: Sequence[str], own: list[Table], others: list[Table]) -> list[str]:
    """Expand the values of a flag. A name wins over a list, a range and a pattern."""
    tables = list(dict.fromkeys([*own, *others]))
    known = {name for table in tables for name in table.header}
    names = []
    for value in values:
        parts = value.split(",")
        while parts:
            # The longest run of parts that is a name, since a name can hold commas.
            runs = (n for n in range(len(parts), 1, -1) if clean(",".join(parts[:n])) in known)
            length = next(runs, 1)
            item, parts = clean(",".join(parts[:length])), parts[length:]
            if item in known:
                names.append(item)
            elif item:
                names += _expand(item, own) or _expand(item, others) or _refuse(item, tables)
    return names


def _expand(item: str, tables: list[Table]) -> list[str]:
    ranges = []
    for dash in re.finditer("-", item):
        first, last = item[: dash.start()].strip(), item[dash.end() :].strip()
        for table in tables:
            if first in table.names and last in table.names:
                start, stop = table.names.index(first), table.names.index(last)
                if stop < start:
                    raise InputError(f"{item!r}: {last!r} is before {first!r} in {table.source}.")
                ranges.append(table.names[start : stop + 1])
    if any(other != ranges[0] for other in ranges):
        raise InputError(f"The range {item!r} can be read in several ways. List its columns.")
    pattern = re.compile(re.escape(item).replace(r"\*", ".*").replace(r"\?", "."))
    return ranges[0] if ranges else list(filter(pattern.fullmatch, _names(tables)))


def _holders(name: str, own: list[Table], others: list[Table]) -> list[Table]:
    """Return the tables that have a column: those of its own flag, or else the others."""
    for tables in (own, others):
        if found := [table for table in tables if name in table.header]:
            return found
    _refuse(name, list(dict.fromkeys([*own, *others])))


def _refuse(name: str, tables: list[Table]) -> NoReturn:
    raise InputError(
        f"There is no column {name!r} in {_files(tables)}. {suggest(name, _names(tables))}"
    )


def _merge(name: str, holders: list[tuple[Table, Array, Array]]) -> Array:
    """Return a column that several tables may hold, each for the samples that it has."""
    (first, rows, values), *others = holders
    is_held = rows >= 0
    for table, own_rows, own in others:
        both = is_held & (own_rows >= 0)
        if own.dtype != values.dtype or (as_text(own[both]) != as_text(values[both])).any():
            raise InputError(
                f"{first.source} and {table.source} both have a column {name!r}, with different "
                "values. Rename it in one of them."
            )
        values, is_held = np.where(is_held, values, own), is_held | (own_rows >= 0)
    return values


def _unrequested_sex(
    ds: xr.Dataset, tables: list[Table], rows: dict[Table, Array]
) -> tuple[str, Array] | None:
    """Return a column of sex if there is one that can be read; nothing about it stops a scan."""
    holders: dict[str, list[tuple[Table, Array, Array]]] = {}
    for table in tables:
        for name in filter(_is_sex, table.names):
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", GdcWarning)
                own = rows[table] if table in rows else match_rows(ds, table)
                values = read_columns(table, own.copy, [name], (), (), "missing")[name]
                # A column without values must not replace what the store knows.
                if (values != "" if values.dtype == object else ~np.isnan(values)).any():
                    holders.setdefault(name, []).append((table, own, values))
    for name in sorted(holders, key=lambda name: _SEX_NAMES.index(fold(name)))[:1]:
        try:
            return name, _merge(name, holders[name])
        except InputError as error:
            warn(f"{error} It is not used as the samples' sex.")
    return None


def _is_sex(name: str) -> bool:
    return fold(name) in _SEX_NAMES


def _names(tables: list[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.names))


def _files(tables: list[Table]) -> str:
    return " or ".join(table.source for table in tables)
