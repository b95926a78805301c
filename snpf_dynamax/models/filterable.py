"""The model's inference methods: thin layers over ``inference``."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from snpf_dynamax._module import cast_floats, is_concrete
from snpf_dynamax._types import Key, Params, Scalar
from snpf_dynamax.inference import filtering, sharding
from snpf_dynamax.inference.driver import Keep
from snpf_dynamax.inference.posterior import Posterior, check_finite, collect, total_evidence
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.static import decode_static
from snpf_dynamax.inference.stream import Forecast, Stream
from snpf_dynamax.inference.trials import is_batch, prepare_trial, prepare_trials
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.generative import GenerativeModel


def typed_key(key: Key | None) -> Key:
    """``key`` in JAX's typed form. The default is ``jax.random.key(0)``."""
    if key is None:
        return jr.key(0)
    if not hasattr(key, "dtype") or (key.dtype != np.uint32 and "key" not in str(key.dtype)):
        raise ValueError(f"key is {key!r}; give a JAX key such as jax.random.key(0)")
    return jr.wrap_key_data(key) if key.dtype == np.uint32 else key


def _to_keep(**wanted: bool) -> Keep:
    return frozenset(name for name, is_wanted in wanted.items() if is_wanted)


class FilterableModel(GenerativeModel):
    """The part of :class:`PointProcessSSM` that finds states from spikes."""

    backend: Backend

    def _setup(self, params: Params, backend: Backend | None) -> tuple[BoundModel, Backend]:
        system, backend = self.bind(params), self.backend if backend is None else backend
        if not isinstance(backend, Backend):
            raise TypeError(f"backend is {backend!r}; give one such as CalibratedNPF(1000)")
        if type(backend).configure is not Backend.configure:
            # Sizes cannot depend on traced params, so then the model's own values stand in.
            with jax.ensure_compile_time_eval():
                known = params if is_concrete(params) else self.initialize()[0]
                backend = backend.configure(cast_floats(self.bind(known), system.dtype))
        return system, cast_floats(backend, system.dtype)

    def _run(
        self,
        params: Params,
        data: tuple[Any, Any, Any, Any],
        keep: Keep,
        backend: Backend | None,
        key: Key | None,
        mesh: Mesh | None,
        progress: bool,
    ) -> list[dict[str, Any]]:
        (system, backend), key = self._setup(params, backend), typed_key(key)
        trials = prepare_trials(system, *data)
        if key.shape not in ((), (len(trials),)):
            raise ValueError(f"key has shape {key.shape}; give one key, or one for each trial")
        keys = jnp.broadcast_to(key, (len(trials),))
        traced = not is_concrete((params, backend, key)) or not trials[0].is_concrete
        if mesh is None and not (traced and len(trials) > 1):
            return [
                filtering.run_trial(system, backend, keep, trial, key, progress)
                for trial, key in zip(trials, keys, strict=True)
            ]
        filtering.check_output_size(
            system, backend, keep, max(trials, key=len), keys[0], len(trials)
        )
        if mesh is None or is_batch(data[0]):
            results = sharding.run_trials(system, backend, keep, trials, keys, mesh)
        else:
            results = [sharding.run_particles(system, backend, keep, trials[0], keys[0], mesh)]
        for outputs in results if is_concrete(results) else []:
            check_finite(outputs)
        return results

    def _posterior(self, emissions: Any, results: list[dict[str, Any]]) -> Any:
        posteriors = [jax.tree.map(jnp.asarray, collect(outputs)) for outputs in results]
        if not is_batch(emissions):
            return posteriors[0]
        if isinstance(emissions, list | tuple):
            return posteriors
        return jax.tree.map(lambda *parts: jnp.stack(parts), *posteriors)

    def filter(
        self,
        params: Params,
        emissions: Any,
        inputs: Any = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        keep_particles: bool = False,
        keep_rates: bool = False,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Posterior:
        """The posterior over each state, given the counts up to its bin.

        Args:
            params: The model's params.
            emissions: ``(bins, neurons)`` counts: an array, list, data frame or SciPy sparse
                matrix. NaN is missing. A 3-D array of trials gives a posterior with a leading axis
                of trials, and a list of trials of any lengths gives a list of posteriors.
            inputs: ``(bins, input_dim)``. Row ``t`` drives the step into bin ``t``, and its rates.
            backend: The filter; by default, the model's.
            key: By default ``jax.random.key(0)``. Every trial uses it, unless each has its own.
            mask: True where counts were observed: ``(bins,)``, ``(1, neurons)`` or both axes.
            exposure: The share of each bin that was observed, shaped like ``mask``.
            keep_particles: Return the particles and their weights, up to 4 GiB.
            keep_rates: Return ``predicted_rates``.
            mesh: Devices over which to split the trials of a batch, or one trial's particles.
            progress: Show a bar if the work is long.
        """
        keep = _to_keep(moments=True, particles=keep_particles, predicted_rates=keep_rates)
        data = emissions, inputs, mask, exposure
        return self._posterior(
            emissions, self._run(params, data, keep, backend, key, mesh, progress)
        )

    def smoother(
        self,
        params: Params,
        emissions: Any,
        inputs: Any = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Posterior:
        """The posterior over each state, given all the counts. The arguments are ``filter``'s.

        The grid's smoother is exact. The others run a Gaussian backward pass, and store no
        particles. Smoothed means are inside the walls.
        """
        keep, data = _to_keep(moments=True, link=True), (emissions, inputs, mask, exposure)
        return self._posterior(
            emissions, self._run(params, data, keep, backend, key, mesh, progress)
        )

    def marginal_log_prob(
        self,
        params: Params,
        emissions: Any,
        inputs: Any = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Scalar:
        """The log probability of the counts, summed over trials. The arguments are ``filter``'s."""
        data = emissions, inputs, mask, exposure
        results = self._run(params, data, _to_keep(), backend, key, mesh, progress)
        return jnp.stack([total_evidence(outputs["log_evidences"]) for outputs in results]).sum()

    def stream(
        self,
        params: Params,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        keep_particles: bool = False,
        keep_rates: bool = False,
    ) -> Stream:
        """A filter that takes bins as they arrive. The arguments are ``filter``'s."""
        keep = _to_keep(moments=True, particles=keep_particles, predicted_rates=keep_rates)
        return Stream(*self._setup(params, backend), keep, typed_key(key))

    def forecast(
        self,
        params: Params,
        emissions: Any,
        num_forecast_timesteps: int,
        inputs: Any = None,
        forecast_inputs: Any = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        num_paths: int = 1000,
    ) -> Forecast:
        """The states and counts of the bins after ``emissions``, from ``num_paths`` simulations."""
        stream = self.stream(params, backend=backend, key=key)
        stream.update(emissions, inputs, mask=mask, exposure=exposure)
        path_key = jr.fold_in(typed_key(key), 2)
        return stream.forecast(
            num_forecast_timesteps, forecast_inputs, key=path_key, num_paths=num_paths
        )

    def decode_ml(self, params: Params, emissions: Any, window: float) -> Float[Array, "bins dim"]:
        """The most likely state for the counts of the trailing ``window`` seconds.

        It searches a grid over the coordinates that the rates read, at most three. A window
        without a spike gives the initial mean.
        """
        system = self.bind(params)
        return decode_static(system, prepare_trial(system, emissions), window, use_prior=False)

    def decode_map(self, params: Params, emissions: Any, window: float) -> Float[Array, "bins dim"]:
        """Like ``decode_ml``, with the initial distribution as the prior."""
        system = self.bind(params)
        return decode_static(system, prepare_trial(system, emissions), window, use_prior=True)
