"""The one door for what a user brings: arrays, tables, labels, angles and files."""

from .arguments import in_one_order, require_count
from .arrays import as_float, read_numbers, widen
from .codec import label_from_json, label_to_json
from .containers import Data
from .extras import import_extra
from .files import read_archive, replacing, write_archive
from .frames import as_data_frame
from .internals import (
    OperationWatcher,
    allows_custom_backward,
    call_outside_vmap,
    constant_when_compiled,
    in_forward_mode,
    in_func_transform,
    in_vmap,
    is_batched_gradient,
    is_eager,
    is_recording,
    modified_arguments,
    outside_recording,
)
from .labels import Labels, merge_levels, read_labels
from .names import column_names, column_order, in_column_order, in_row_order, paired, row_index, vectors_last
from .recording import read_recording
from .rows import Rows, read_rows, read_weights
from .text import as_coordinates, few, first_index, format_table, place, refuse_rows, warn_caller
from .units import AngleUnit, divides_turn, full_turn, grid_step, read_angles, read_unit, require_period

__all__ = [
    "AngleUnit",
    "Data",
    "Labels",
    "OperationWatcher",
    "Rows",
    "allows_custom_backward",
    "as_coordinates",
    "as_data_frame",
    "as_float",
    "call_outside_vmap",
    "column_names",
    "column_order",
    "constant_when_compiled",
    "divides_turn",
    "few",
    "first_index",
    "format_table",
    "full_turn",
    "grid_step",
    "import_extra",
    "in_column_order",
    "in_forward_mode",
    "in_func_transform",
    "in_one_order",
    "in_row_order",
    "in_vmap",
    "is_batched_gradient",
    "is_eager",
    "is_recording",
    "label_from_json",
    "label_to_json",
    "merge_levels",
    "modified_arguments",
    "outside_recording",
    "paired",
    "place",
    "read_angles",
    "read_archive",
    "read_labels",
    "read_numbers",
    "read_recording",
    "read_rows",
    "read_unit",
    "read_weights",
    "refuse_rows",
    "replacing",
    "require_count",
    "require_period",
    "row_index",
    "vectors_last",
    "warn_caller",
    "widen",
    "write_archive",
]
