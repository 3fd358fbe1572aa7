"""Live off-policy evaluation of a bandit's decision log.

`evaluate` and `Evaluator` are the whole Python interface. Every module below is internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamer.api import Evaluator, evaluate

__all__ = ["Evaluator", "evaluate"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without NumPy.
    if name in __all__:
        from streamer import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
