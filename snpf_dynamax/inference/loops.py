"""A loop of data-dependent length that can also be differentiated."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array

Carry = TypeVar("Carry")


def repeat_while(
    unfinished: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    carry: Carry,
    max_steps: int,
    differentiable: bool,
) -> Carry:
    """Apply ``body`` while ``unfinished``, at most ``max_steps`` times."""
    if not differentiable:
        return lax.while_loop(
            lambda counted: unfinished(counted[1]) & (counted[0] < max_steps),
            lambda counted: (counted[0] + 1, body(counted[1])),
            (0, carry),
        )[1]

    def maybe(action: Callable[[Carry], Carry], carry: Carry) -> Carry:
        # Recomputing spares the many bins that skip the action from storing its residuals.
        return lax.cond(unfinished(carry), jax.checkpoint(action), lambda same: same, carry)

    def all_steps(carry: Carry) -> Carry:
        return lax.scan(lambda carry, _: (maybe(body, carry), None), carry, length=max_steps)[0]

    return maybe(all_steps, carry)
