"""What the name of a table's column stands for."""

import re
from collections.abc import Sequence

from gdcdist._results.layout import SITES
from gdcdist._results.outputs import (
    KIND_COLUMNS,
    NEG_LOG10_P,
    OUTPUTS,
    RESIDUALS_COLUMN,
    WARNINGS_COLUMN,
)

KEYS = (
    *SITES["variants"],
    *SITES["windows"],
    "trait",
    "b",
    *KIND_COLUMNS,
    WARNINGS_COLUMN,
    RESIDUALS_COLUMN,
)
P_VALUE = "p_value"


def further_dim(output: str) -> str | None:
    """Return the dimension that an output's several columns run over."""
    return next((dim for dim in OUTPUTS[output].dims if dim != "b"), None)


def output_of(column: str) -> tuple[str, str] | None:
    """Return the output that a column holds, and its label along a further dimension or ""."""
    if column in OUTPUTS:
        return None if further_dim(column) else (column, "")
    for output in OUTPUTS:
        label, dim = column.removeprefix(f"{output}_"), further_dim(output)
        if (
            dim
            and label != column
            and (dim != "eigenvalues" or re.fullmatch(r"[1-9]\d{0,2}", label))
        ):
            return output, label
    return None


def is_known(column: str) -> bool:
    return column in KEYS or output_of(column) is not None


def is_whole(column: str) -> bool:
    """Whether a known column that is not text holds integers."""
    return column != "b" if column in KEYS else column in OUTPUTS and "int" in OUTPUTS[column].dtype


def twin_of(column: str) -> str | None:
    """Return the column of -log10 p that goes with one of p-values, and the other way round."""
    output, _ = output_of(column) or ("", "")
    for ending, other in ((P_VALUE, NEG_LOG10_P), (NEG_LOG10_P, P_VALUE)):
        twin = output.removesuffix(ending) + other
        if output.endswith(ending) and twin in OUTPUTS:
            return twin + column.removeprefix(output)
    return None


def tidy_names(header: Sequence[str]) -> list[str]:
    """Undo what other programs do to our names."""
    names = [name.strip() for name in header]
    # In a header that kept our spelling, ID or INFO is a column of the user's.
    fold = str.lower if {P_VALUE, NEG_LOG10_P}.isdisjoint(names) else str

    def restored(name: str) -> str:
        # R turns h=-0.5 into h..0.5.
        bare = fold(name).lstrip("# ")
        ours = re.sub(r"_h\.(\.?)(?=\d)", lambda match: "_h=" + "-" * len(match[1]), bare)
        return ours if is_known(ours) else name

    return list(map(restored, names))
