"""What a group's fit is told of the rest of the screen: the mutations that clearly mark other groups."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.groups import Groups, membership
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.statistics.borrowing import marking_chances
from bayes_fmmr.statistics.kinds import feature_kinds
from bayes_fmmr.statistics.ranks import bayes_factors, rank_scores, rank_statistics

_SURE = 0.95  # that it marks some group
_OTHER_GROUPS = 2.0  # that it is expected to mark: one alone does not show that it reaches far


def likely_markers(screen: Screen, groups: Groups, similarity: pd.DataFrame) -> dict[Any, tuple[str, ...]]:
    """For each group, by a rank test within cancer types. It only sets a prior, so it can be rough.

    Only 0/1 features are tried: taken alone, nearly every gene's expression goes with some drugs.
    """
    X, members = screen.filled.to_numpy(), membership(groups, similarity.index)
    types = np.zeros(len(X), int) if screen.tissues is None else pd.factorize(screen.tissues)[0]
    binary = np.flatnonzero(feature_kinds(X, types) == "binary")
    scores = rank_scores(screen.Y[similarity.index].to_numpy(), types)
    # A marker of one drug shows in that drug, and one of a mechanism in the mean of its drugs.
    related = np.maximum(similarity.to_numpy(), 0.0) ** 2
    pooled = np.where(np.isnan(scores), np.nan, np.nan_to_num(scores) @ related)
    alone, together = (bayes_factors(rank_statistics(X[:, binary], y, types)) for y in (scores, pooled))
    marks_any, marks = marking_chances(
        (alone + together) / 2 @ members.T, members @ similarity.to_numpy() @ members.T
    )
    likely = (marks_any[:, None] >= _SURE) & (marks.sum(axis=1, keepdims=True) - marks >= _OTHER_GROUPS)
    return {name: tuple(map(str, screen.X.columns[binary[likely[:, g]]])) for g, name in enumerate(groups)}
