"""Priors, MCMC and checks of learned params. It needs numpyro: the ``bayes`` extra."""

from snpf_dynamax.learning.checks import (
    ParameterCheck,
    PredictiveCheck,
    PriorComparison,
    check_params,
    compare_priors,
    judge,
    predictive_check,
)
from snpf_dynamax.learning.mcmc import Chains, run_mcmc
from snpf_dynamax.learning.pmmh import PMMH
from snpf_dynamax.learning.priors import observe, resolve_priors, sample_params

__all__ = [
    "PMMH",
    "Chains",
    "ParameterCheck",
    "PredictiveCheck",
    "PriorComparison",
    "check_params",
    "compare_priors",
    "judge",
    "observe",
    "predictive_check",
    "resolve_priors",
    "run_mcmc",
    "sample_params",
]
