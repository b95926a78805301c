"""Which of several mazes an event replays."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from snpf_dynamax.decoder.replay.result import Replay


def which_maze(replays: Sequence[Replay]) -> Float[np.ndarray, "events mazes"]:
    """The probability that each event replays each maze, given that it replays one of them.

    It is the softmax of the ``log_evidence``, so the decoders need not have the same units.

    Args:
        replays: Of the same events, each by another maze's decoder. Pass the first as the
            ``events`` of the others.

    Returns:
        A row for each event, and a column for each maze.

    Example:
        >>> import snpf_dynamax as sd
        >>> rest = sd.scenarios.track_rest()
        >>> first = sd.Decoder(progress=False).fit(sd.scenarios.track_recording()).replay(rest)
        >>> sd.which_maze([first, first])[0].tolist()
        [0.5, 0.5]
    """
    if len(replays) < 2 or not all(isinstance(replay, Replay) for replay in replays):
        raise ValueError("give a list of two or more results of Decoder.replay, one for each maze")
    first = replays[0]
    for other in replays[1:]:
        if not (np.array_equal(other.start, first.start) and np.array_equal(other.end, first.end)):
            raise ValueError(
                "the replays are of different events; pass the first as the events of the others, "
                "as in other_decoder.replay(rest, first)"
            )
    return special.softmax(np.column_stack([replay.log_evidence for replay in replays]), axis=1)
