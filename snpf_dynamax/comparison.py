"""Several backends on one model, side by side."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from snpf_dynamax import metrics
from snpf_dynamax._tables import format_table
from snpf_dynamax._types import Key, Params
from snpf_dynamax.inference.posterior import Posterior
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.models.ssm import PointProcessSSM

_WARM_UP_BINS = 256  # enough to compile what any longer run uses


class ComparisonRow(NamedTuple):
    backend: str
    mse: float
    coverage: float
    log_likelihood: float
    us_per_bin: float
    compile_s: float


@dataclass(frozen=True)
class Comparison:
    """A row and a posterior for each backend. Print it for a table; see ``plot_comparison``."""

    rows: list[ComparisonRow]
    posteriors: dict[str, Posterior]

    def __str__(self) -> str:
        header = "backend", "MSE", "coverage", "log likelihood", "time (us/bin)", "compile (s)"
        return format_table(header, self.rows)


def compare(
    model: PointProcessSSM,
    params: Params,
    states: Any,
    emissions: Any,
    backends: Mapping[str, Backend],
    inputs: Any = None,
    *,
    key: Key | None = None,
    progress: bool = True,
) -> Comparison:
    """Filter one trial with each named backend, and score it against ``states``.

    To score the leading coordinates alone, pass only those columns. The time leaves out
    compilation, which a short first run does and which is reported apart.
    """
    if not backends:
        raise ValueError('backends is empty; give some, such as {"BPF": BPF(1000)}')
    rows, posteriors, circular = [], {}, model.bind(params).periodic
    for name, backend in backends.items():
        seconds = []
        for stop in (_WARM_UP_BINS, None):
            data = emissions[:stop], None if inputs is None else inputs[:stop]
            start = time.perf_counter()
            found = model.filter(params, *data, backend=backend, key=key, progress=progress)
            posteriors[name] = jax.block_until_ready(found)
            seconds.append(time.perf_counter() - start)
        means, covariances = found.filtered_means, found.filtered_covariances
        rows.append(
            ComparisonRow(
                name,
                metrics.mse(states, means, circular=circular),
                metrics.coverage(states, means, covariances, circular=circular),
                float(found.marginal_loglik),
                1e6 * seconds[1] / len(means),
                seconds[0],
            )
        )
    return Comparison(rows, posteriors)
