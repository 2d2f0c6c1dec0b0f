"""The measurements that a fit keeps: its responses, and the values of its leading features."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.record import KeptFeatures, Record


def kept_features(record: Record) -> KeptFeatures:
    if record.kept is None:
        raise InputError(
            "This fit was saved by an earlier version, without the features' values. Fit the screen again."
        )
    return record.kept


def kept_columns(record: Record, features: Iterable[Any] | Any) -> np.ndarray:
    """Where these features, or this one, stand among the kept ones."""
    kept, labels = kept_features(record), record.scaling.features
    several = np.iterable(features) and not isinstance(features, str)
    wanted = pd.Index(list(features) if several else [features])
    found = positions(wanted, labels)
    if (found < 0).any():
        unknown = wanted[found < 0]
        raise InputError(f"The fit has no feature {listing(unknown)}. {suggestion(unknown[0], labels)}")
    columns = pd.Index(kept.positions).get_indexer(pd.Index(found))
    if (columns < 0).any():
        raise InputError(
            f"The fit keeps the values of its {len(kept.positions):,} leading features, and not of "
            f"{listing(wanted[columns < 0])}. Plot it from the screen, or fit one of fewer features."
        )
    return columns


def drug_position(record: Record, drug: Any) -> int:
    """Of a drug given by name or ID, in any letter case."""
    drugs = record.scaling.drugs
    return int(drugs.get_indexer(find_drugs([drug], drugs, record.drug_info))[0])
