"""Pass a named tuple between kernels by its address.

Numba passes a tuple as every pointer, length and stride of its arrays: hundreds of numbers for
those of `arrays`. That cost more than the small loops that they were passed to, and most of the
time to compile. A reference has the same attributes as its tuple.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from .lanes import intrinsic


class Reference(types.Type):
    """The address of a `target`, which nothing changes while it is in use."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__}, {target.types})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.target,)


@register_model(Reference)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(
            manager, reference, manager.lookup(reference.target).get_value_type().as_pointer()
        )


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        return dict(zip(reference.target.fields, reference.target.types, strict=True)).get(name)


def _read(builder: Any, pointer: Any, kind: Any) -> Any:
    """The value at `pointer`, number by number, each marked as a constant that loops may hoist."""
    if not isinstance(kind, ir.Aggregate):
        number = builder.load(pointer, typ=kind)
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number
    whole = ir.Constant(kind, ir.Undefined)
    for place, part in enumerate(kind.elements):
        address = cgutils.gep_inbounds(builder, pointer, 0, place)
        whole = builder.insert_value(whole, _read(builder, address, part), place)
    return whole


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    place = reference.target.fields.index(name)
    kind = context.get_value_type(reference.target.types[place])
    return _read(builder, cgutils.gep_inbounds(builder, pointer, 0, place), kind)


@intrinsic
def refer_to(_: Any, target: Any) -> Any:
    """A reference, valid until the calling kernel returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once_value(builder, arguments[0])
        # An empty instruction hides where the address came from, so no read can precede the write.
        unchanged = ir.FunctionType(pointer.type, [pointer.type])
        return builder.asm(unchanged, "", "=r,0,~{memory}", [pointer], side_effect=True)

    return Reference(target)(target), emit
