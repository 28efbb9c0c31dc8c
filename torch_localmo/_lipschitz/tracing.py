"""Running a forward pass on torch.fx's proxies, and applying each operation's rule as it comes.

A proxy holds no entries that Python could read, so whatever the forward pass does with its input either meets
a rule or fails. Weights and constants stay real tensors. With an example, each operation also runs on that,
and questions about shapes get real answers.
"""

import builtins
import dis
import operator
import sys
import threading
import traceback
from collections import namedtuple
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any, cast

import torch
from torch import Tensor, fx
from torch.fx.node import map_aggregate

from .changes import Split
from .refusal import PASS_AN_EXAMPLE, Refusal
from .rules import RULES, Rule
from .shapes import Origin, Shape
from .values import Measure, Normalized, Pieces, Signal

_ASKS_FOR_SHAPE = {"size", "dim", "ndimension", "numel", "nelement", torch.numel}
_MAKES_A_CONSTANT = {torch.zeros_like, torch.ones_like, torch.full_like, "new_zeros", "new_ones", "new_full"}
_PROPERTIES: dict[str, list[Any]] = {
    "shape": ["size"],
    "ndim": ["dim"],
    "data": ["detach"],
    "T": ["t"],
    "mT": ["transpose", -2, -1],
}
_COMPARES = {"lt", "le", "gt", "ge", "eq", "ne"}


@dataclass
class _Memory:
    """What a tensor shares with its views."""

    writes: int = 0


class Traced(fx.Proxy):
    """Stands for one value of the forward pass."""

    tracer: "Walk"
    fact: Signal | Measure | Pieces | Refusal
    example: Tensor | None
    memory: _Memory
    writes_seen: int
    __array_ufunc__ = None  # NumPy's numbers then leave their products to this class.

    def __init__(self, walk: "Walk", fact: Any, example: Tensor | None = None, memory: _Memory | None = None):
        memory = memory or _Memory()
        vars(self).update(tracer=walk, node=walk.node, fact=fact, example=example, memory=memory)
        vars(self).update(writes_seen=memory.writes)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if isinstance(self.fact, Signal):
            if name in ("dtype", "device", "is_cuda", "is_cpu", "layout", "requires_grad", "is_nested"):
                return getattr(self.tracer.blank if self.example is None else self.example, name)
            if name in _PROPERTIES:
                method, *arguments = _PROPERTIES[name]
                return getattr(self, method)(*arguments)
            if not callable(getattr(Tensor, name)):
                raise self.tracer.refuse(f"no bound is known for the attribute {name}.")
        return lambda *args, **kwargs: self.tracer.create_proxy("call_method", name, (self, *args), kwargs)

    def __len__(self) -> int:
        return int(self.size(0))

    def __iter__(self) -> Iterator[Any]:
        if self.example is not None:
            return iter(tuple(self.unbind()))
        # As torch.fx does, read from the caller's code how many values it unpacks.
        instruction = _instructions_from(sys._getframe(1))[0]
        if instruction.opname != "UNPACK_SEQUENCE":
            raise self.tracer.refuse(f"it loops over a length that depends on the input. {PASS_AN_EXAMPLE}")
        return (cast(Any, self)[index] for index in range(instruction.argval))

    def __bool__(self) -> bool:
        """A test of a shape has one harmless answer if the other only raises an error."""
        caller = sys._getframe(1)
        if isinstance(self.fact, Measure) and caller.f_code in _RANK_CHECKS:
            return False
        if isinstance(self.fact, Measure) and (answer := _answer_that_passes_an_assert(caller)) is not None:
            return answer
        raise self.tracer.refuse_to_read(self)

    def __index__(self) -> int:
        # torch's parser of arguments tries this too, and then hands the same call to `__torch_function__`.
        if self.tracer.refusal is None:
            self.tracer.probed_at = (caller := sys._getframe(1)), caller.f_lasti
        raise self.tracer.refuse_to_read(self)

    def __float__(self, *_: Any, **__: Any) -> float:
        raise self.tracer.refuse_to_read(self)

    __int__ = __array__ = __float__

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for walk in {one.tracer for one in _traced_in((args, kwargs))}:
            if walk.probed_at == ((caller := sys._getframe(1)), caller.f_lasti):
                walk.refusal = walk.probed_at = None
        return super().__torch_function__(function, types, args, kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        raise self.tracer.refuse("it writes into part of a tensor. Build the result with torch.cat instead.")

    __setitem__ = __setattr__

    def __iadd__(self, other: Any) -> Any:
        return self.add_(other) if isinstance(self.fact, Signal) else self + other

    def __isub__(self, other: Any) -> Any:
        return self.sub_(other) if isinstance(self.fact, Signal) else self - other

    def __imul__(self, other: Any) -> Any:
        return self.mul_(other) if isinstance(self.fact, Signal) else self * other

    def __itruediv__(self, other: Any) -> Any:
        return self.div_(other) if isinstance(self.fact, Signal) else self / other

    def __imatmul__(self, other: Any) -> Any:
        return self @ other  # As for a tensor, this makes a new one.

    def __deepcopy__(self, memo: Any) -> Any:
        return self.clone()

    def __copy__(self) -> Any:
        return self.detach()


class Walk(fx.proxy.TracerBase):
    """One pass. `blank` is a tensor with the type and the device that the input is taken to have."""

    def __init__(self, example: Tensor | None, blank: Tensor, origin: Origin) -> None:
        self.graph, self.blank = fx.Graph(), blank
        self.node = self.graph.placeholder("x")  # A proxy needs one, but the walk keeps no graph.
        # Kept, in case the forward pass catches it and goes on.
        self.refusal: Refusal | None = None
        self.probed_at: tuple[FrameType, int] | None = None
        shape = Shape(origin) if example is None else Shape.of(example.shape)
        self.input = Traced(self, Signal(Split(None).piece(0), shape), example)

    def refuse(self, reason: str | Refusal) -> Refusal:
        self.refusal = self.refusal or (reason if isinstance(reason, Refusal) else Refusal(reason))
        return self.refusal

    def refuse_to_read(self, value: Traced) -> Refusal:
        if isinstance(value.fact, Signal | Refusal):
            return self.refuse("it reads or branches on the input's values, so it may jump.")
        return self.refuse(f"it computes or branches with the input's shape. {PASS_AN_EXAMPLE}")

    def create_proxy(self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any) -> Any:
        try:
            return self._apply(target, tuple(args), dict(kwargs))
        except Refusal as refusal:
            raise self.refuse(refusal) from None
        except Exception as error:
            raise self.refuse(
                f"no bound is known for {_name(target)} with these arguments ({error})."
            ) from None

    def read(self, value: Any) -> Any:
        """The facts of the traced values in a nest of arguments."""

        def fact(one: Any) -> Any:
            if not isinstance(one, Traced):
                return one
            if one.tracer is not self:
                raise Refusal("it uses a value that an earlier call has stored.")
            if one.writes_seen != one.memory.writes:
                raise Refusal(
                    "it reads a tensor after a write in place into a view of it. Write out of place."
                )
            if isinstance(one.fact, Refusal):
                raise one.fact
            return one.fact

        return map_aggregate(value, fact)

    def _apply(self, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        for name in kwargs.keys() & {"input", "tensors"} if not args else ():
            args = (kwargs.pop(name),)
        first, name = args[0], _name(target)
        traced = _traced_in((args, kwargs))
        self.read(traced)
        if not any(isinstance(one.fact, Signal) for one in traced):
            return self._without_entries(target, args)
        if target in _ASKS_FOR_SHAPE or target in _MAKES_A_CONSTANT:
            return self._from_shape(target, args, kwargs)
        if target in ("to", "type_as") and isinstance(first, Tensor):
            return getattr(first, target)(self.blank)
        if name in _COMPARES:
            raise Refusal("a comparison jumps, so it has no Lipschitz bound.")
        if (rule := RULES.get(target)) is None or kwargs.get("out") is not None:
            raise Refusal(f"no bound is known for {name}{' with out=' if target in RULES else ''}.")
        in_place = bool(kwargs.get("inplace")) or name.endswith("_")
        _check_operands(rule, name, first, (args[1:], kwargs), in_place)

        example = self._run(target, args, kwargs)
        options = {
            _ALIASES.get(key, key): value for key, value in kwargs.items() if key not in ("inplace", "out")
        }
        fact = rule.derive(*self.read(args), **self.read(options))
        if isinstance(fact, Signal) and isinstance(note := fact.made_by, Normalized) and note.example is None:
            fact = replace(
                fact, made_by=note._replace(example=None if example is None else first.example.clone())
            )
        if not in_place:
            return self._wrap(fact, example, first.memory if rule.is_view else _Memory())
        # Whoever holds this very tensor sees the result. Its views are no longer what the walk took them for.
        first.memory.writes += 1
        vars(first).update(vars(self._wrap(fact, example, first.memory)))
        return first

    def _run(self, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self.input.example is None:
            return None
        args, kwargs = map_aggregate(
            (args, kwargs), lambda one: one.example if isinstance(one, Traced) else one
        )
        try:
            return (
                getattr(args[0], target)(*args[1:], **kwargs)
                if isinstance(target, str)
                else target(*args, **kwargs)
            )
        except (RuntimeError, ValueError, IndexError) as error:
            raise Refusal(f"it fails on the given input. {error}") from None

    def _wrap(self, fact: Any, example: Any, memory: _Memory) -> Any:
        if (
            isinstance(fact, Pieces)
            and (count := fact.number if example is None else len(example)) is not None
        ):
            return tuple(self._wrap(fact.piece(i), example and example[i], memory) for i in range(count))
        if isinstance(fact, dict):
            values = self._wrap(fact["values"], example and example[0], memory)
            return _ValuesAndIndices(values, Traced(self, fact["indices"]))
        if isinstance(example, Tensor):
            if not example.is_floating_point():
                raise Refusal(f"its result has the type {example.dtype}, which has no Lipschitz bound.")
            if fact.shape.sizes() != list(example.shape):
                fact = replace(fact, shape=Shape.of(example.shape))
        return Traced(self, fact, example, memory)

    def _from_shape(self, target: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if _traced_in((args[1:], kwargs)) or (self.input.example is None and target in _MAKES_A_CONSTANT):
            raise Refusal(f"it makes a tensor from the input. {PASS_AN_EXAMPLE}")
        if self.input.example is not None:
            return self._run(target, args, kwargs)
        shape, dims = args[0].fact.shape, [*args[1:], *kwargs.values()]
        if target == "size":
            return self._measure(shape.size(*dims) if dims else shape)
        return self._measure(shape.rank if target in ("dim", "ndimension") else None)

    def _measure(self, known: Any) -> Any:
        return known if isinstance(known, int) else Traced(self, Measure(known))

    def _without_entries(self, target: Any, args: tuple[Any, ...]) -> Any:
        """Python's own operations on sizes, and on splits into an unknown number of pieces."""
        first = self.read(args[0])
        is_item = target is operator.getitem and isinstance(args[1], int)
        if isinstance(first, Pieces):
            # A piece counted from the end may be one that is also counted from the start.
            if is_item and args[1] >= 0:
                return Traced(self, first.piece(args[1]), None, args[0].memory)
        elif is_item and isinstance(first, Measure) and isinstance(first.known, Shape):
            return self._measure(first.known.size(args[1]))
        elif getattr(target, "__module__", "") in ("_operator", "operator") and not any(
            isinstance(one, Tensor | Pieces) for one in self.read(args)
        ):
            return self._measure(None)
        raise Refusal(f"it computes with the input's shape. {PASS_AN_EXAMPLE}")


_ValuesAndIndices = namedtuple("_ValuesAndIndices", ["values", "indices"])
_IS_INSTANCE, _PATCHING = builtins.isinstance, threading.Lock()
_ALIASES = {"axis": "dim", "keepdims": "keepdim", "split_size_or_sections": "split_size"}
_RANK_CHECKS = {
    norm._check_input_dim.__code__
    for norm in (torch.nn.BatchNorm1d, torch.nn.BatchNorm2d, torch.nn.BatchNorm3d, torch.nn.SyncBatchNorm)
} | {torch.nn.SyncBatchNorm._check_non_zero_input_channels.__code__}


def _check_operands(rule: Rule, name: str, first: Any, others: Any, in_place: bool) -> None:
    facts = [one.fact for one in _traced_in(others)]
    if (in_place or rule.is_view) and not isinstance(first, Traced):
        raise Refusal(
            f"{name} writes into a constant tensor, or shapes one by the input. Write out of place."
        )
    if not rule.joins and any(isinstance(fact, Signal) for fact in facts):
        raise Refusal(f"the weights, indices or options of {name} depend on the input.")
    facts += [one.fact for one in _traced_in(first)]
    if not rule.measures and not all(isinstance(fact, Signal) for fact in facts):
        raise Refusal(f"an argument of {name} depends on the input's shape. {PASS_AN_EXAMPLE}")


def _instructions_from(frame: FrameType) -> list[dis.Instruction]:
    """The frame's current instruction and those after it, without those that decide nothing."""
    idle = ("TO_BOOL", "NOT_TAKEN", "EXTENDED_ARG")
    return [
        i for i in dis.get_instructions(frame.f_code) if i.offset >= frame.f_lasti and i.opname not in idle
    ]


def _answer_that_passes_an_assert(frame: FrameType) -> bool | None:
    jump, *later = _instructions_from(frame)
    if jump.opname.startswith("POP_JUMP") and jump.opname.endswith(("IF_TRUE", "IF_FALSE")):
        jumps_on = jump.opname.endswith("IF_TRUE")
        for instruction in later:
            is_constant = (instruction.opname, instruction.argrepr) == (
                "LOAD_COMMON_CONSTANT",
                "AssertionError",
            )
            if instruction.opname == "LOAD_ASSERTION_ERROR" or is_constant:
                if instruction is later[0]:
                    return jumps_on
                if instruction.offset == jump.argval:
                    return not jumps_on
    return None


def _traced_in(nest: Any) -> list[Traced]:
    found: list[Traced] = []
    map_aggregate(nest, lambda one: found.append(one) if isinstance(one, Traced) else None)
    return found


def _name(target: Any) -> str:
    return target if isinstance(target, str) else getattr(target, "__name__", repr(target))


def _is_the_models_code(frame: FrameType) -> bool:
    """The walk, torch.fx and any other override of torch's functions must see a proxy for what it is."""
    if frame.f_globals.get("__name__", "").startswith(("torch.fx.", f"{__package__}.")):
        return False
    return all(outer.f_code.co_name != "__torch_function__" for outer, _ in traceback.walk_stack(frame))


@contextmanager
def proxies_pass_for_tensors() -> Iterator[None]:
    """Else `if isinstance(x, Tensor)` would send the walk down a branch that the model never takes."""
    plain = _IS_INSTANCE

    def is_instance(value: Any, kinds: Any) -> bool:
        if type(value) is not Traced or not _is_the_models_code(sys._getframe(1)):
            return plain(value, kinds)
        if plain(value.fact, Signal):
            return plain(value.tracer.blank, kinds)
        raise value.tracer.refuse_to_read(value)

    with _PATCHING:
        builtins.isinstance = is_instance
        try:
            yield
        finally:
            builtins.isinstance = _IS_INSTANCE
