"""Check a user's function before it is called."""

import inspect
from collections.abc import Callable


def require_arguments(function: Callable, arguments: str, name: str) -> None:
    """Refuse a function that cannot be called with some `arguments`, such as ``"state, t"``."""
    try:
        # A decorator may supply arguments of the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # one that is written in C may have none
        return
    try:
        signature.bind(*arguments.split(","))
    except TypeError:
        taken = ", ".join(signature.parameters)
        raise ValueError(
            f"{name} must take the arguments ({arguments}), but takes ({taken})"
        ) from None
