"""A trained model as the command and the estimators exchange it, and its file."""

from ssmd_jax._models._file import load, save
from ssmd_jax._models._saved import (
    LABEL_TYPES,
    SavedModel,
    log_probabilities,
    take_columns,
    used_columns,
)
