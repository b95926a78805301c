"""The usual tools. Those for co-smoothing give the hidden units' expected counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from scipy.ndimage import gaussian_filter1d

import snpf_dynamax as sd

Counts = np.ndarray


def isomap(counts: Counts, smoothing: float, dim: int) -> np.ndarray:
    from sklearn.manifold import Isomap

    roots = gaussian_filter1d(np.sqrt(counts), smoothing, axis=0)
    embedding = Isomap(n_neighbors=25, n_components=dim).fit(roots[:: 1 + len(roots) // 2000])
    return embedding.transform(roots)


def _read_out(features: list[tuple[np.ndarray, np.ndarray]], hidden: Counts) -> Counts:
    """A Poisson GLM. The features and the penalty are chosen on the last fifth of training."""
    from sklearn.linear_model import PoissonRegressor
    from sklearn.preprocessing import StandardScaler

    def predicted(known: np.ndarray, targets: Counts, new: np.ndarray, penalty: float) -> Counts:
        scale, glm = StandardScaler().fit(known).transform, PoissonRegressor(alpha=penalty)
        glm.set_params(solver="newton-cholesky")
        return np.transpose([glm.fit(scale(known), y).predict(scale(new)) for y in targets.T])

    cut = 4 * len(hidden) // 5

    def score(choice: tuple[int, float]) -> float:
        train = features[choice[0]][0]
        expected = predicted(train[:cut], hidden[:cut], train[cut:], choice[1])
        return sd.metrics.bits_per_spike(hidden[cut:], expected, 1.0)

    number, penalty = max(((x, y) for x in range(len(features)) for y in (0.003, 0.05)), key=score)
    return predicted(features[number][0], hidden, features[number][1], penalty)


def _smoothed(counts: Counts, *widths: float) -> np.ndarray:
    return np.hstack([np.sqrt(gaussian_filter1d(counts, width, axis=0)) for width in widths])


def smoothing_and_glm(train: Counts, hidden: Counts, test: Counts, width: float) -> Counts:
    return _read_out([(_smoothed(train, x), _smoothed(test, x)) for x in (0.7, 1.5, 3)], hidden)


def gpfa(train: Counts, hidden: Counts, test: Counts, width: float) -> Counts:
    """elephant's, with 16 latents, in trials of 50 bins, and the same GLM on its latents."""
    from elephant.gpfa import gpfa_core

    def trials(counts: Counts) -> np.ndarray:
        pieces = [(50, x.T) for x in np.sqrt(counts).reshape(-1, 50, counts.shape[1])]
        return np.array(pieces, [("T", int), ("y", object)])

    options = {"x_dim": 16, "bin_width": 1000 * width, "tau_init": 2000 * width}
    params, _ = gpfa_core.fit(trials(train), **options, em_max_iters=40)
    paths = (gpfa_core.exact_inference_with_ll(trials(x), params, False)[0] for x in (train, test))
    first, second = (np.hstack(path["latent_variable"]).T for path in paths)
    return _read_out([(first, second)], hidden)


def network(train: Counts, hidden: Counts, test: Counts, width: float) -> Counts:
    """128 hidden units with dropout, on counts that are smoothed at three widths."""
    known, new = (_smoothed(counts, 0.5, 2, 8) for counts in (train, test))
    known, new = (jnp.array((x - known.mean(0)) / (known.std(0) + 1e-3)) for x in (known, new))
    targets, steps, size = jnp.array(hidden), 2000, known.shape[1]
    first = jr.normal(jr.key(0), (size, 128)) / size**0.5, jnp.zeros(128)
    weights = *first, jnp.zeros((128, hidden.shape[1])), jnp.log(targets.mean(axis=0))
    optimizer = optax.adamw(optax.cosine_decay_schedule(3e-3, steps), weight_decay=0.05)

    def log_counts(weights: tuple, rows: jax.Array, drop: Callable) -> jax.Array:
        return (
            drop(jax.nn.relu(drop(rows, 0.8) @ weights[0] + weights[1]), 0.5) @ weights[2]
            + weights[3]
        )

    def loss(weights: tuple, key: jax.Array) -> jax.Array:
        def drop(values: jax.Array, kept: float) -> jax.Array:
            return values * jr.bernoulli(jr.fold_in(key, int(10 * kept)), kept, values.shape) / kept

        rows = jr.randint(key, (256,), 0, len(known))
        logs = log_counts(weights, known[rows], drop)
        return jnp.mean(jnp.exp(logs) - targets[rows] * logs)

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (weights, _), _ = jax.lax.scan(
        step, (weights, optimizer.init(weights)), jr.split(jr.key(1), steps)
    )
    return np.exp(log_counts(weights, new, lambda values, _: values))
