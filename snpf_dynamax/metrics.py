"""How good a posterior is: its error, its calibration, and its account of the spikes."""

from snpf_dynamax.evaluation.accuracy import coverage, mse
from snpf_dynamax.evaluation.spike_fit import (
    TimeRescaling,
    bits_per_spike,
    co_smoothing,
    time_rescaling,
)

__all__ = ["TimeRescaling", "bits_per_spike", "co_smoothing", "coverage", "mse", "time_rescaling"]
