"""The one door for what a user brings: arrays, tables, labels, angles and files."""

from .arrays import as_float, read_numbers, require_count, widen
from .containers import Data, import_extra, is_a, plain_label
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
from .names import (
    column_names,
    column_order,
    in_column_order,
    in_one_order,
    in_row_order,
    paired,
    row_index,
    vectors_last,
)
from .recording import read_recording
from .rows import Rows, read_rows, read_weights
from .text import few, first_index, name_row, refuse_rows, warn_caller
from .units import AngleUnit, divides_turn, full_turn, grid_step, read_angles, read_unit, require_period

__all__ = [
    "AngleUnit",
    "Data",
    "Labels",
    "OperationWatcher",
    "Rows",
    "allows_custom_backward",
    "as_data_frame",
    "as_float",
    "call_outside_vmap",
    "column_names",
    "column_order",
    "constant_when_compiled",
    "divides_turn",
    "few",
    "first_index",
    "full_turn",
    "grid_step",
    "import_extra",
    "in_column_order",
    "in_forward_mode",
    "in_func_transform",
    "in_one_order",
    "in_row_order",
    "in_vmap",
    "is_a",
    "is_batched_gradient",
    "is_eager",
    "is_recording",
    "merge_levels",
    "modified_arguments",
    "name_row",
    "outside_recording",
    "paired",
    "plain_label",
    "read_angles",
    "read_labels",
    "read_numbers",
    "read_recording",
    "read_rows",
    "read_unit",
    "read_weights",
    "refuse_rows",
    "require_count",
    "require_period",
    "row_index",
    "vectors_last",
    "warn_caller",
    "widen",
]
