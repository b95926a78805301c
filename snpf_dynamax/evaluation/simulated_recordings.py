"""A made-up recording, for trying the decoder without data of one's own."""

import numpy as np

from snpf_dynamax.recordings.recording import Recording

# A usual linear-track session, in centimetres, seconds and spikes per second.
_LENGTH, _LAP, _FRAME_RATE = 200.0, 12.0, 30
_FIELD_WIDTH, _PEAK_RATE, _BASELINE = 12.0, 20.0, 0.2


def track_recording(seconds: float = 120.0, num_units: int = 20, seed: int = 0) -> Recording:
    """Place cells of an animal that runs to and fro on a 200 cm track.

    Args:
        seconds: How long it runs.
        num_units: The number of cells, whose fields tile the track.
        seed: Of the pace and the spikes.

    Returns:
        The spikes, and the position ``x`` in centimetres at 30 frames a second.

    Example:
        >>> import snpf_dynamax as sd
        >>> recording = sd.scenarios.track_recording()
        >>> len(recording.unit_names), recording.end, recording.position_units
        (20, 120.0, ('cm',))
    """
    if not (seconds >= 1 and num_units >= 1):
        raise ValueError(f"seconds is {seconds} and num_units {num_units}; give at least 1 of each")
    rng, time = (
        np.random.default_rng(seed),
        np.arange(round(seconds * _FRAME_RATE) + 1) / _FRAME_RATE,
    )
    uneven_pace = 0.3 * np.sin(np.outer(time, [0.37, 0.91]) + rng.uniform(0, 2 * np.pi, 2)).sum(1)
    position = _LENGTH / 2 * (1 - np.cos(2 * np.pi * time / _LAP + uneven_pace))
    offsets = position[1:, None] - np.linspace(0, _LENGTH, num_units)
    rates = _BASELINE + _PEAK_RATE * np.exp(-((offsets / _FIELD_WIDTH) ** 2) / 2)
    counts = rng.poisson(rates / _FRAME_RATE)
    frames, units = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    spike_times = (frames + rng.random(len(frames))) / _FRAME_RATE
    return Recording(spike_times, units, time, position, position_names=["x"], position_units="cm")
