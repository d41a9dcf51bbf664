"""An orthonormal basis of the covariates."""

import numpy as np

from gdcdist._typing import Array, Floats

# What is left of a column, relative to its spread, below which it counts as collinear.
COLLINEAR = 1e-7
# Spread, relative to the values' size, that rounding alone can produce.
_CONSTANT = 1e-13


def standardise(columns: Floats) -> tuple[Floats, Floats]:
    """Centre columns and scale them to length one; return them and their former lengths.

    Constant columns become zero, with length zero.
    """
    columns = np.array(columns, dtype=float, order="F")
    size = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    size[size == 0] = 1
    # The second pass removes the rounding error of a large mean.
    columns -= columns.mean(axis=0)
    columns /= size
    columns -= columns.mean(axis=0)
    length = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    length[length <= _CONSTANT * np.sqrt(len(columns))] = 0
    columns /= np.where(length > 0, length, np.inf)
    return columns, length * size


def covariate_basis(covariates: Floats) -> tuple[Floats, Array]:
    """Return a basis that is orthogonal to the intercept, and which columns were needed for it.

    Of collinear columns the earlier ones are kept, as users of ``lm`` and plink2 expect.
    """
    n_samples, n_columns = covariates.shape
    if n_columns == 0:
        return covariates, np.zeros(0, bool)
    design = np.empty((n_samples, n_columns + 1), order="F")
    design[:, 0] = n_samples**-0.5
    design[:, 1:] = standardise(covariates)[0]
    outer, triangle = np.linalg.qr(design)
    # Gram-Schmidt on the small triangle: a dependent column leaves an arbitrary direction in
    # the QR factor, which must not enter the basis.
    inner = np.zeros((len(triangle), 0))
    needed = np.zeros(n_columns + 1, bool)
    for index, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - inner @ (inner.T @ column)
        length = np.linalg.norm(column)
        if length > COLLINEAR:
            needed[index] = True
            inner = np.column_stack([inner, column / length])
    return outer @ inner[:, 1:], needed[1:]
