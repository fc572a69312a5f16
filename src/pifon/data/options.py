"""Checking options against their declared types, with errors that name the option."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pifon.data.errors import InputError

Fraction = Annotated[float, Field(ge=0, lt=1)]
Model = TypeVar("Model", bound="Options")
Built = TypeVar("Built")


class Options(BaseModel):
    """A block of the configuration. Unknown keys and values that are not finite are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def parse(model: type[Model], values: Mapping[str, Any], prefix: str = "") -> Model:
    """Check `values` against `model`, and raise an InputError that names the first bad option.

    `prefix` is the block's place in the configuration, such as "noise.".
    """
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        # Where a value may take several forms, the place also names the form that was tried.
        parts = [str(part) for part in problem["loc"] if str(part).replace("_", "").isalnum()]
        key = prefix + ".".join(parts)
        cause = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            raise InputError(f"Unknown option {key}.") from None
        if problem["type"] == "missing" or not parts:
            raise InputError(f"{key.rstrip('.')}: {cause}.") from None
        raise InputError(f"{key}={problem['input']!r} cannot be used: {cause}.") from None


def imported(target: str, key: str) -> Any:
    """Import `target`, given as "module:name" or "module.name". Errors name the option `key`."""
    try:
        return resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}={target} cannot be imported ({error}). Its folder must be on PYTHONPATH."
        ) from None


def instantiated(block: Any, key: str, kind: type[Built], *arguments: Any) -> Built:
    """Build the object that a block's `_target_` names, and check that it is of type `kind`.

    The target is called with `arguments` and the block's other keys. `key` names the block in
    errors.
    """
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    if not (isinstance(block, Mapping) and isinstance(block.get("_target_"), str)):
        raise InputError(f"{key} needs a _target_, which names a {kind.__name__}.")
    target = imported(block["_target_"], f"{key}._target_")
    try:
        built = instantiate({**block, "_target_": target}, _partial_=True, _convert_="all")(
            *arguments
        )
    except (InstantiationException, TypeError, ValueError, ImportError) as error:
        raise InputError(f"{key}._target_={block['_target_']} cannot be built: {error}") from error
    if not isinstance(built, kind):
        raise InputError(f"{key}._target_={block['_target_']} is not a {kind.__name__}.")
    return built
