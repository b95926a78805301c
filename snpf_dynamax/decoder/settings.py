"""The decoder's settings. The command's help reads them, so this imports no JAX."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

import numpy as np

Setting = str | float | bool | None

MAX_LAG = 8  # bins
BACKENDS = ("calibrated", "ekspf", "bpf", "adf", "grid", "graph")
_LEARNED_MOTIONS = ("learned", "rehearsed")
_FEWEST_STATES, _MOST_STATES = 10, 5000  # the kernel among them takes the square
_CHOICES = {
    "encoder": ("states", "rate_maps", "log_linear"),
    "motion": (*_LEARNED_MOTIONS, "smooth", "random_walk", "linear"),
    "arena": ("mask", "box", "given", "ring"),
    "backend": BACKENDS,
    "use_velocity": (True, False),
    "dispersion": (True, False),
    "drift": (True, False),
    "shared_gain": (True, False),
}


def _is_valid_number(name: str, value: object) -> bool:
    if not isinstance(value, Integral if name == "num_particles" else Real):
        return False
    return 0 < float(value) < np.inf or (value == 0 and name in ("jump_rate", "occupancy"))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a decoder chooses. ``None`` is left to cross-validation or, once fitted, is unused.

    Attributes:
        encoder: Rates at learned ``"states"``, ``"rate_maps"`` on a grid, or ``"log_linear"`` in
            position, velocity and acceleration.
        smoothing: The maps' kernel width, as a share of the path's extent.
        use_velocity: Whether the maps depend on running direction and speed.
        lag: For the log-linear encoder, the most bins by which spikes may lead the movement.
        motion: ``"learned"`` or ``"rehearsed"`` with states; ``"smooth"`` or ``"random_walk"``
            with maps; ``"linear"`` with log-linear rates.
        motion_scale: The motion's noise, as a multiple of what the tracking shows.
        occupancy: How strongly smooth motion is drawn to much-visited places: 1 fully, 0 not.
        arena: For maps, ``"mask"`` (the visited places) or ``"box"``. An ``Arena`` or a ``Track``
            is reported as ``"given"``.
        tempering: The power on the likelihood of a unit of median dispersion.
        dispersion: Whether units that are more dispersed, or less stably tuned, count for less.
        jump_rate: Restarts per second, by which a lost filter finds the animal again.
        backend: ``"calibrated"``, ``"ekspf"``, ``"bpf"``, ``"adf"``, ``"grid"`` or ``"graph"``. By
            default the graph filter for states, the BPF for maps, and the ADF otherwise.
        num_particles: For a particle backend.
        num_states: How many states to learn, from 10 to 5000.
        drift: With states, whether each unit's gain follows its recent spikes.
        shared_gain: With states, whether a quick gain follows the whole population's.

    Example:
        >>> import snpf_dynamax as sd
        >>> print(sd.Settings(encoder="rate_maps", tempering=0.5))
        encoder=rate_maps, tempering=0.5
    """

    encoder: str | None = None
    smoothing: float | None = None
    use_velocity: bool | None = None
    lag: int | None = None
    motion: str | None = None
    motion_scale: float | None = None
    occupancy: float | None = None
    arena: str | None = None
    tempering: float | None = None
    dispersion: bool | None = None
    jump_rate: float | None = None
    backend: str | None = None
    num_particles: int | None = None
    num_states: int | None = None
    drift: bool | None = None
    shared_gain: bool | None = None

    def __post_init__(self) -> None:
        for name, value in self.chosen().items():
            if name in _CHOICES:
                valid, wanted = value in _CHOICES[name], f"one of {_CHOICES[name]}"
            elif name == "lag":
                valid, wanted = value in range(MAX_LAG + 1), f"0 to {MAX_LAG} bins"
            elif name == "num_states":
                valid = value in range(_FEWEST_STATES, _MOST_STATES + 1)
                wanted = f"{_FEWEST_STATES} to {_MOST_STATES}"
            else:
                valid, wanted = _is_valid_number(name, value), "a positive number"
            if not valid:
                raise ValueError(f"{name} is {value!r}; give {wanted}")
            if isinstance(value, np.generic):  # a NumPy number could not be saved as JSON
                object.__setattr__(self, name, value.item())
        if self._needs_learned_states() and self._rules_out_learned_states():
            raise ValueError(f"some of these settings are for learned states, and some not: {self}")

    def _needs_learned_states(self) -> bool:
        own = self.num_states, self.drift, self.shared_gain
        is_named = self.encoder == "states" or self.backend == "graph"
        return is_named or self.motion in _LEARNED_MOTIONS or any(x is not None for x in own)

    def _rules_out_learned_states(self) -> bool:
        others = self.smoothing, self.use_velocity, self.lag, self.motion_scale, self.occupancy
        return (
            any(value is not None for value in others)
            or self.encoder not in (None, "states")
            or self.motion not in (None, *_LEARNED_MOTIONS)
            or self.arena in ("mask", "box")
            or self.backend == "grid"
        )

    def _needs_continuous_states(self) -> bool:
        """Particles and Gaussians suit those, unless learned states are asked for as well."""
        names_a_filter = self.backend is not None or self.num_particles is not None
        is_implied = names_a_filter and not self._needs_learned_states()
        return self._rules_out_learned_states() or is_implied

    def chosen(self) -> dict[str, Setting]:
        """The settings that have a value.

        Returns:
            Each by name, as ``Decoder`` takes them.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.Settings(lag=2).chosen()
            {'lag': 2}
        """
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def __str__(self) -> str:
        shown = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in self.chosen().items()}
        return ", ".join(f"{name}={value}" for name, value in shown.items())
