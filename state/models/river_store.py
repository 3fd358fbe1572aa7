"""Stores river models as pickles that can name nothing but river's model classes and plain containers."""

import io
import logging
import pickle
import re
from importlib import metadata
from typing import Any

log = logging.getLogger(__name__)

# river's other packages read files, download data or wrap foreign code.
_PACKAGES = {
    *("active", "bandit", "base", "compose", "conf", "drift", "dummy", "ensemble", "facto", "forest"),
    *("imblearn", "linear_model", "metrics", "model_selection", "multiclass", "naive_bayes", "neighbors"),
    *("neural_net", "optim", "preprocessing", "proba", "rules", "sketch", "stats", "tree", "utils"),
    "_river_rust",
}
_OTHER_NAMES = {
    "builtins": {"bool", "dict", "float", "frozenset", "int", "iter", "list", "set", "tuple"},
    "collections": {"Counter", "OrderedDict", "defaultdict", "deque"},
    "copy": {"deepcopy"},
    "functools": {"partial"},
    "numpy": {"dtype"},
    "numpy._core.multiarray": {"scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "numpy.random._mt19937": {"MT19937"},
    "numpy.random._pickle": {"__bit_generator_ctor", "__randomstate_ctor"},
    "random": {"Random"},
    "statistics": {"NormalDist"},
    "river._river_rust.vectordict": {"euclidean_distance_tuple"},
    "river.forest.online_extra_trees": {
        f"ExtraTrees._detection_mode_{mode}" for mode in ("all", "random", "off")
    },
    "river.naive_bayes.categorical": {"_feature_counts"},
    "river.naive_bayes.gaussian": {"GaussianNB._make_gaussian"},
    "river.tree.splitter.ebst_splitter": {"EBSTNode._update_estimator_univariate"},
    "river.utils.math": {"minkowski_distance"},
}
# Models that keep one of their own methods in an attribute.
_METHODS = re.compile(r"_leveraging_\w+|_calc_tau\w*|_next_code|clone")


def is_model_class(kind: object) -> bool:
    return isinstance(kind, type) and _in_model_package(kind.__module__)


def _in_model_package(module: str) -> bool:
    parts = module.split(".")
    return (
        len(parts) > 1
        and parts[0] == "river"
        and parts[1] in _PACKAGES
        and not {"datasets", "envs"} & set(parts)
    )


def _own_method(owner: object, name: str) -> Any:
    if not _METHODS.fullmatch(name):
        raise pickle.UnpicklingError(f"the attribute {name} is not a part of a river model")
    return getattr(owner, name)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("builtins", "getattr"):
            return _own_method
        if name in _OTHER_NAMES.get(module, ()):
            return super().find_class(module, name)
        if (
            _in_model_package(module)
            and name.isidentifier()
            and is_model_class(found := super().find_class(module, name))
        ):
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
