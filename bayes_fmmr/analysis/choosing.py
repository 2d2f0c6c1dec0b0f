"""Letting the data choose a group's clusters."""

from typing import Any

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fit import Fit
from bayes_fmmr.fmmr import FMMR
from bayes_fmmr.selection import select_k


def sample_chosen(model: FMMR, screen: Screen, arguments: dict[str, Any]) -> Fit:
    """Up to three clusters, of lines or of cancer types."""
    kinds = (None,) if screen.tissues is None else (None, "tissue")
    return select_k(
        model, screen, ks=(1, 2, 3), method="posterior", clusters_by=kinds, policy="cautious", **arguments
    ).best
