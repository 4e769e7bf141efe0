"""Iterations that end early, in a form that never makes a GPU wait for the host."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

State = TypeVar("State")


def repeat(step: Callable[[State], State], state: State, most: int, until: Callable[[State], Array]) -> State:
    """Take steps until the state is done, and at most so many. A GPU goes through all the rounds; a CPU skips them."""

    def one_round(state: State, _: None) -> tuple[State, None]:
        return lax.cond(~until(state), step, lambda state: state, state), None

    return lax.scan(one_round, state, length=most)[0]
