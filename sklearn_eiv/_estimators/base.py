"""What the estimators share."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.metadata_routing import MetadataRequest

from .._intake.reading.schema import Schema
from .._intake.statements.base import Parameters
from .._storage import Stored

# The arguments that are dicts, with an example of each.
_WHOLE = {"noisy_covariates": "{'age': NormalError(sd=2)}", "from_columns": "{'x_sd': 'dx'}"}


class StoredEstimator(Stored, BaseEstimator):
    """An estimator that is stored as plain data, and whose fit changes all at once."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn. ``error__sd`` reaches into the error.

        Parameters
        ----------
        **params
            The new values.

        Returns
        -------
        self
            This estimator.
        """
        # A statement is a value that other estimators may hold too, so this one gets its own.
        for name in {key.partition("__")[0] for key in params if "__" in key}:
            owner = params.get(name, getattr(self, name, None))
            if isinstance(owner, Parameters):
                params[name] = clone(owner)
            elif name in _WHOLE:
                raise ValueError(f"{name} is set as a whole, as in {name}={_WHOLE[name]}.")
            elif name in params or hasattr(self, name):
                raise ValueError(
                    f"{name}={owner!r} has no parameters to set. Pass an object for it first, "
                    "such as error=NormalError() or method=HallMaBootstrap()."
                )
        super().set_params(**params)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return _with_plain_requests(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _with_plain_requests(state)  # Releases up to 0.2.0 stored the object itself.
        requests = state.pop("requests", {})
        super().__setstate__(state)
        if requests:  # The setters would copy this estimator, and so come back here.
            routing = self.get_metadata_routing()
            for method, aliases in requests.items():
                for param, alias in aliases.items():
                    getattr(routing, method).add_request(param=param, alias=alias)
            self._metadata_request = routing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _replace_fit(self, schema: Schema, attributes: Mapping[str, Any]) -> None:
        """Store a finished fit, and drop what only an earlier one had."""
        fitted = {**attributes, "n_features_in_": len(schema.layout.encoding.names)}
        if schema.labels is not None:
            fitted["feature_names_in_"] = np.array(schema.labels, dtype=object)
        stale = [
            k for k in vars(self) if k.endswith("_") and not k.startswith("_") and k not in fitted
        ]
        for name, value in fitted.items():
            setattr(self, name, value)
        for name in stale:
            delattr(self, name)


def _with_plain_requests(state: dict[str, Any]) -> dict[str, Any]:
    """Return a state less what any `set_*_request` left, which changes with scikit-learn."""
    state = dict(state)
    if "fields" in state:
        state["fields"] = dict(state["fields"])
    fields = state.get("fields", state)  # Format 1 had nothing but the fields.
    for name in [name for name, value in fields.items() if isinstance(value, MetadataRequest)]:
        # The request of a copy that only another request refers to is not yet unpickled.
        parts = vars(fields.pop(name)).items()
        state["requests"] = {k: dict(v.requests) for k, v in parts if getattr(v, "requests", None)}
    return state
