"""The plaid algorithms and the recovery scores that the paper compares methods by."""

from bayes_fmmr.baselines.layers import Layers, all_plaid, plaid
from bayes_fmmr.baselines.scores import Recovery, oracle_memberships, recovery

__all__ = ["Layers", "Recovery", "all_plaid", "oracle_memberships", "plaid", "recovery"]
