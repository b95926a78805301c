"""Run one peer on one task: ``python decoding_peers TASK.npz PEER ESTIMATES.npz``.

``recordings.py`` writes the task and scores the estimates. The task has no behaviour past the end
of training, so no peer can see the answer.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import recurrent
import regressions
import state_space
from task import Estimates, Task

PEERS: dict[str, Callable[[Task], Estimates]] = {
    "wiener": regressions.wiener,
    "trees": regressions.trees,
    "gru": recurrent.gru,
    **{f"nld-{model}": partial(state_space.decode, model=model) for model in state_space.MODELS},
}

if __name__ == "__main__":
    task_file, peer, out = sys.argv[1:]
    np.savez(out, **PEERS[peer](Task.load(task_file))._asdict())
