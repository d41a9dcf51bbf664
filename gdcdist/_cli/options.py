"""Kinds of option that several commands share."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import click

from gdcdist._choices import REF_ALLELES, TRAIT_TYPES


def names(flag: str, *aliases: str, **settings: Any) -> Callable[[Any], Any]:
    """An option that takes a list, with commas or by being repeated."""
    settings = {"metavar": "NAMES", "callback": split_names, **settings}
    return click.option(flag, *aliases, multiple=True, **settings)


def split_names(ctx: click.Context, option: click.Parameter, values: tuple[str, ...]) -> list[str]:
    return [item.strip() for value in values for item in value.split(",") if item.strip()]


def split_numbers(
    ctx: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> list[float]:
    try:
        return [float(item) for item in split_names(ctx, option, values)]
    except ValueError:
        raise click.BadParameter(
            f"{','.join(values)!r} is not a number or a list of them."
        ) from None


def number_or_name(model: str) -> float | str:
    with suppress(ValueError):
        return float(model.removeprefix("h="))
    return model


def parse_pairs(
    ctx: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, Any]:
    """Read KEY=VALUE. A value is text, unless it is true, false, or a JSON list or object."""
    pairs = {}
    for item in values:
        key, equals, value = item.partition("=")
        is_json = value in ("true", "false") or value.startswith(("{", "["))
        try:
            if not equals:
                raise ValueError
            pairs[key] = json.loads(value) if is_json else value
        except ValueError:
            # The value is not repeated: it may be a credential.
            raise click.BadParameter(
                "write it as KEY=VALUE, with lists and objects in JSON."
            ) from None
    return pairs


storage_options = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=parse_pairs,
    help="For URLs, such as anon=true or endpoint_url=...; can be repeated.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output.")
no_progress = click.option("--no-progress", is_flag=True, help="Show no progress bar.")


def options_for(arguments: Mapping[str, Any], *paths: str) -> dict[str, Any] | None:
    """Storage options are for the remote ones among a command's paths."""
    is_remote = any("://" in path and not path.startswith("file://") for path in paths)
    return arguments["storage_options"] if is_remote else None


def files(flag: str, description: str, **settings: Any) -> Callable[[Any], Any]:
    """An option that takes a file, and more by being repeated."""
    return click.option(flag, multiple=True, help=description, **{"metavar": "FILE", **settings})


sample_file = click.option("--sample-file", metavar="FILE", help="For BGEN: the .sample file.")
ref_allele = click.option(
    "--ref-allele", type=click.Choice(REF_ALLELES), help="For BGEN: which allele is REF."
)
trait_type = click.option(
    "--trait-type", type=click.Choice(TRAIT_TYPES), help="Of all traits.  [default: quantitative]"
)
