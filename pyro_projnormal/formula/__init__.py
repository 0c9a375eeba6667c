"""Model formulas: text and a table in, design matrices out.

``parse_formula`` turns text into terms, and ``read_design`` applies them to a table. The ``Design`` that it
returns has the matrices of that table, and makes those of any later one.
"""

from .design import Design, Grouping, Matrices, orthonormal, read_design
from .expressions import columns_in
from .grid import is_discrete, reference_grid
from .storage import pack_design, unpack_design
from .table import import_pandas
from .terms import Formula, Term, bare_name, parse_formula, term_name

__all__ = [
    "Design",
    "Formula",
    "Grouping",
    "Matrices",
    "Term",
    "bare_name",
    "columns_in",
    "import_pandas",
    "is_discrete",
    "orthonormal",
    "pack_design",
    "parse_formula",
    "read_design",
    "reference_grid",
    "term_name",
    "unpack_design",
]
