"""Choices without branches. A branch on a coin toss is mispredicted half the time, which can halve a kernel's speed."""

from collections.abc import Callable
from typing import Any

from numba import extending, types
from numba.core.cgutils import ir

from eh_envs.compiling import inlined


def sign_mask(value: int) -> int:
    """All ones if `value` is negative, and otherwise 0."""
    return value >> 63


@extending.type_callable(sign_mask)  # type: ignore[untyped-decorator]
def _type_sign_mask(context: Any) -> Callable[[Any], Any]:
    return lambda value: types.int64


@extending.lower_builtin(sign_mask, types.Integer)  # type: ignore[untyped-decorator]
def _build_sign_mask(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The compiler turns a mask that it recognises back into a branch, so this one passes through empty assembly."""
    word, value = ir.IntType(64), context.cast(builder, arguments[0], signature.args[0], types.int64)
    return builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [builder.ashr(value, word(63))], False)


@inlined
def least(one: int, other: int) -> int:
    return other + ((one - other) & sign_mask(one - other))
