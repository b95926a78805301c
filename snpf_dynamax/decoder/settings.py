"""The decoder's settings. The command's help reads them, so this imports no JAX."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

Setting = str | float | bool | None

MAX_LAG = 8  # bins
BACKENDS = ("calibrated", "ekspf", "bpf", "adf", "grid")
_CHOICES = {
    "encoder": ("rate_maps", "log_linear"),
    "motion": ("smooth", "random_walk", "linear"),
    "arena": ("mask", "box", "given", "ring"),
    "backend": BACKENDS,
    "use_velocity": (True, False),
    "dispersion": (True, False),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a decoder chooses. ``None`` is left to cross-validation or, once fitted, is unused.

    Attributes:
        encoder: ``"rate_maps"``, or ``"log_linear"`` in position, velocity and acceleration.
        smoothing: The maps' kernel width, as a share of the path's extent.
        use_velocity: Whether the maps depend on running direction and speed.
        lag: For the log-linear encoder, the most bins by which spikes may lead the movement.
        motion: ``"smooth"`` or ``"random_walk"`` with maps; ``"linear"`` with the other encoder.
        motion_scale: The motion's noise, as a multiple of what the tracking shows.
        occupancy: How strongly smooth motion is drawn to much-visited places: 1 fully, 0 not.
        arena: ``"mask"`` (the visited places), ``"box"``, or an ``Arena``, reported as ``"given"``.
        tempering: The power on the likelihood of a unit of median dispersion.
        dispersion: Whether units that are more dispersed, or less stably tuned, count for less.
        jump_rate: Restarts per second, by which a lost filter finds the animal again.
        backend: ``"calibrated"``, ``"ekspf"``, ``"bpf"``, ``"adf"`` or ``"grid"``. By default the
            BPF for maps and the ADF for log-linear rates.
        num_particles: For a particle backend.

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

    def __post_init__(self) -> None:
        for name, value in self.chosen().items():
            if name in _CHOICES:
                valid, wanted = value in _CHOICES[name], f"one of {_CHOICES[name]}"
            elif name == "lag":
                valid, wanted = value in range(MAX_LAG + 1), f"0 to {MAX_LAG} bins"
            else:
                kind = Integral if name == "num_particles" else Real
                valid = isinstance(value, kind) and 0 <= float(value) < float("inf")
                valid, wanted = (
                    valid and (value > 0 or name in ("jump_rate", "occupancy")),
                    "a positive number",
                )
            if not valid:
                raise ValueError(f"{name} is {value!r}; give {wanted}")
            if hasattr(value, "item"):  # a NumPy number could not be saved as JSON
                object.__setattr__(self, name, value.item())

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
