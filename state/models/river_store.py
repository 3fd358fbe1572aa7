"""Stores river models as pickles that can name nothing but river's model classes and plain containers."""

import io
import logging
import pickle
from importlib import metadata
from typing import Any

log = logging.getLogger(__name__)

# river's other packages read files, download data or wrap foreign code.
_PACKAGES = {
    *("base", "compose", "drift", "dummy", "ensemble", "facto", "forest", "linear_model", "metrics"),
    *("model_selection", "naive_bayes", "neighbors", "neural_net", "optim", "preprocessing", "proba"),
    *("rules", "sketch", "stats", "tree", "utils", "_river_rust"),
}
_CONTAINERS = {
    "builtins": {"bool", "dict", "float", "frozenset", "int", "list", "set", "tuple"},
    "collections": {"Counter", "OrderedDict", "defaultdict", "deque"},
    "copy": {"deepcopy"},
    "functools": {"partial"},
    "itertools": {"count"},
    "numpy": {"dtype"},
    "numpy._core.multiarray": {"scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "random": {"Random"},
}


def is_model_class(kind: object) -> bool:
    return isinstance(kind, type) and _in_model_package(kind.__module__)


def _in_model_package(module: str) -> bool:
    parts = module.split(".")
    return len(parts) > 1 and parts[0] == "river" and parts[1] in _PACKAGES


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name in _CONTAINERS.get(module, ()):
            return super().find_class(module, name)
        if _in_model_package(module) and name.isidentifier():
            found = super().find_class(module, name)
            if is_model_class(found) or getattr(found, "__module__", None) == "river.utils.math":
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not a part of a river model")


def store(models: dict[int, Any]) -> bytes:
    return pickle.dumps((metadata.version("river"), models), protocol=5)


def load(stored: bytes) -> dict[int, Any]:
    version, models = _Unpickler(io.BytesIO(stored)).load()
    if version != metadata.version("river"):
        raise pickle.UnpicklingError(f"it was stored by river {version}")
    return dict(models)


def restore(stored: bytes) -> dict[int, Any]:
    try:
        return load(stored) if stored else {}
    except Exception as error:
        log.warning("the river model starts afresh, and the sums stay: %r", error)
        return {}
