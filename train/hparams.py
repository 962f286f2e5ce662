"""A run's settings for TensorBoard's HParams tab.

The log has no experiment summary. TensorBoard would take all columns from one such summary, whereas without any, it
collects the columns of all runs.
"""

import dataclasses
import json
from typing import Any, get_args

from torch.utils.tensorboard.summary import hparams

from bp_gym.train.config import TrainConfig


def create_start_summary(config: TrainConfig, settings: dict[str, Any]) -> Any:
    """Return the summary that holds `settings`.

    TensorBoard cannot sort a column that mixes numbers and text, but it can sort one with missing values. So the
    declared type of an option decides the type of its column, and an unset option is omitted.
    """
    declared_types = {field.name: field.type for field in dataclasses.fields(config)}
    values = {}
    for name, value in settings.items():
        if value is None:
            continue
        is_number = isinstance(value, int | float)
        has_numeric_column = _is_numeric(declared_types[name]) if name in declared_types else is_number
        if not has_numeric_column:
            values[name] = _format_value(value)
        elif is_number:
            values[name] = value
        else:  # such as buffer=(10, 20)
            values[f"{name}_range"] = _format_value(value)
    _, start_summary, _ = hparams(values, {})
    return start_summary


def create_end_summary() -> Any:
    """Return the summary that marks a run as finished."""
    _, _, end_summary = hparams({}, {})
    return end_summary


def _is_numeric(declared_type: Any) -> bool:
    return any(member in (int, float, bool) for member in get_args(declared_type | None))


def _format_value(value: Any) -> Any:
    """Return `value` as text, with a sequence as on the command line."""
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return json.dumps(value) if isinstance(value, dict) else str(value)
