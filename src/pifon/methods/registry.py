"""Building a `Method` from the blocks of the configuration."""

from collections.abc import Mapping
from typing import Any

from pifon.data.errors import InputError
from pifon.data.options import imported, parse
from pifon.methods.auto import Auto
from pifon.methods.base import Method
from pifon.methods.pinn.method import Networks, TrainingOptions
from pifon.methods.solved.method import Solved

# By `variant.name`. Any other method's config names its class, as `_target_`.
BUILT_IN = {
    "auto": "pifon.methods.auto:Auto",
    "simplified": "pifon.methods.pinn.method:Networks",
    "generalized": "pifon.methods.pinn.method:Networks",
    "solved": "pifon.methods.solved.method:Solved",
    "helmholtz": "pifon.methods.classical.helmholtz:Helmholtz",
    "convection_reaction": "pifon.methods.classical.convection_reaction:ConvectionReaction",
}
_SHARED_BLOCKS = ("network", "schedule", "trainer")
_TRAINING = ("optimizer", "scheduler", "callbacks")  # only the networks get these blocks


def build_method(blocks: Mapping[str, Any]) -> tuple[Method, list[str]]:
    """Build the method that `blocks["variant"]` describes, and list notes on keys it ignores."""
    options, notes = dict(blocks["variant"]), []
    kind = _class_of(options.pop("_target_", None), options.get("name"))
    # A result stores `auto`'s options beside the name that it chose.
    for chosen, other, whose in ((Networks, Solved, "solved"), (Solved, Networks, "the networks")):
        foreign = other.model_fields.keys() - chosen.model_fields.keys()
        if kind is chosen and (unused := options.keys() & foreign):
            listed = ", ".join(f"variant.{key}" for key in sorted(unused))
            notes.append(f"{listed} will be ignored, since these settings are only for {whose}")
            options = {key: value for key, value in options.items() if key not in unused}
    shared = _SHARED_BLOCKS + (_TRAINING if issubclass(kind, TrainingOptions) else ())
    for block in kind.model_fields.keys() & shared:
        annotation: Any = kind.model_fields[block].annotation
        is_typed = hasattr(annotation, "model_fields")
        options[block] = (
            parse(annotation, blocks[block], f"{block}.") if is_typed else blocks[block]
        )
    method = parse(kind, options, "variant.")
    if not isinstance(method, TrainingOptions) and (unused := {*filter(blocks.get, _TRAINING)}):
        notes.append(
            f"{', '.join(sorted(unused))} will be ignored, since only the networks use that"
        )
    steps = blocks["schedule"].get("steps")
    if (
        isinstance(method, Solved | Auto)
        and isinstance(steps, int)
        and steps < 4 * method.iterations
    ):
        notes.append(
            "schedule.steps is only for the networks; to shorten solved, lower variant.iterations"
        )
    return method, notes


def _class_of(target: str | None, name: Any) -> type[Method]:
    """Import the method's class: `target` if it is given, or else the built-in variant `name`."""
    if target is None and str(name) not in BUILT_IN:
        raise InputError(f"variant={name} is none of: {', '.join(BUILT_IN)}.")
    kind = imported(target or BUILT_IN[name], "variant._target_")
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise InputError(f"variant._target_={target} is not a subclass of pifon.Method.")
    return kind
