"""Model formulas: text and a table in, design matrices out.

``parse_formula`` turns text into terms, and ``read_design`` applies them to a table. The ``Design`` that it
returns has the matrices of that table, and makes those of any later one.
"""

from .design import Design, Grouping, Matrices, orthonormal, read_design
from .expressions import columns_in
from .grid import (
    MOST_AVERAGED,
    averaged_matrices,
    crossed_matrices,
    is_discrete,
    other_covariates,
    reference_grid,
    subsample,
)
from .storage import pack_design, unpack_design
from .table import import_pandas
from .terms import Formula, GroupTerm, Term, bare_name, parse_formula, term_name

__all__ = [
    "MOST_AVERAGED",
    "Design",
    "Formula",
    "GroupTerm",
    "Grouping",
    "Matrices",
    "Term",
    "averaged_matrices",
    "bare_name",
    "columns_in",
    "crossed_matrices",
    "import_pandas",
    "is_discrete",
    "orthonormal",
    "other_covariates",
    "pack_design",
    "parse_formula",
    "read_design",
    "reference_grid",
    "subsample",
    "term_name",
    "unpack_design",
]
