"""Where scikit-learn's habits and our released arguments would clash in silence."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from ...common.notices import warn

Method = TypeVar("Method", bound=Callable[..., Any])


def second_argument_is_weights(method: Method) -> Method:
    """Guard a method ``(X, sample_weight, …)``, to which scikit-learn would pass ``(X, y)``."""

    @wraps(method)
    def guarded(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > 1 and "sample_weight" in keywords:  # so the second argument is a y
            return method(
                self, arguments[0], keywords.pop("sample_weight"), *arguments[2:], **keywords
            )
        if len(arguments) > 1 and arguments[1] is not None:
            name = method.__name__
            warn(
                f"The second argument of {name} was read as row weights (sample_weight). If it "
                "holds weights, pass it as sample_weight=. If it is a target y, as from "
                f"Pipeline.{name}(X, y) or GridSearchCV.fit(X, y), leave it out: a graph has no "
                "target, and y can be a column of X.",
                UserWarning,
            )
        return method(self, *arguments, **keywords)

    return cast(Method, guarded)
