"""A model's tensors, under every name by which its user may know them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd
from torch.nn.utils.parametrize import ParametrizationList, is_parametrized
from torch.optim.swa_utils import AveragedModel

# The pattern for the weights of linear and convolution layers. A colon and a pattern of names may follow.
LAYERS = "@layers"
# The attributes in which `torch.compile`, `checkpoint_wrapper`, FSDP1, Opacus and Fabric keep a module.
_INNER = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module", "_module", "_forward_module")
_KEEP_IT_IN_MODULE = (nn.parallel.DistributedDataParallel, nn.DataParallel, AveragedModel)


@dataclass(frozen=True)
class Named:
    """One name of a tensor. A tied weight has several."""

    name: str
    spellings: frozenset[str]
    layer: nn.Module
    param: Tensor | None  # None for a weight that is computed from other parameters

    def matches(self, pattern: str) -> bool:
        kind, _, rest = pattern.partition(":")
        if kind == LAYERS:
            return self._is_layer_weight() and self.matches(rest or "*")
        # With a leading dot, "*.weight" also finds the weight of a bare layer.
        return any(fnmatchcase(dot + spelling, pattern) for spelling in self.spellings for dot in ("", "."))

    @property
    def in_convolution(self) -> bool:
        """Layers that call `conv2d` themselves are known by their name or their `kernel_size`."""
        return "conv" in type(self.layer).__name__.lower() or hasattr(self.layer, "kernel_size")

    @property
    def is_adapted(self) -> bool:
        """Whether PEFT adds an adapter, such as LoRA, to it."""
        return "base_layer" in self.name.split(".")

    @property
    def is_source(self) -> bool:
        """Whether a layer's weight is computed from it."""
        attribute = self.name.rpartition(".")[2]
        computed = _computed(self.layer, {attribute: None})
        return "parametrizations" in self.name.split(".") or any(
            attribute.startswith(f"{c}_") for c in computed
        )

    def _is_layer_weight(self) -> bool:
        attribute = self.name.rpartition(".")[2]
        if isinstance(self.layer, nn.MultiheadAttention):
            return attribute.endswith("_proj_weight")
        if isinstance(self.layer, nn.RNNBase | nn.RNNCellBase):
            return attribute.startswith("weight_")
        return (isinstance(self.layer, nn.Linear | _ConvNd) and attribute == "weight") or self.is_transposed

    @property
    def is_transposed(self) -> bool:
        """GPT-2's linear layers are Hugging Face's `Conv1D`, which stores its weight as `in × out`."""
        is_conv1d = any(cls.__name__ == "Conv1D" for cls in type(self.layer).__mro__)
        return is_conv1d and self.name.rpartition(".")[2] == "weight"


def named_tensors(model: nn.Module) -> Iterator[Named]:
    """The parameters in the model's order, and the weights that are computed from them."""
    modules = dict(model.named_modules(remove_duplicate=False))
    for path, module in modules.items():
        own: dict[str, Tensor | None] = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        own.update(dict.fromkeys(_computed(module, own)))
        parts = path.split(".") if path else []
        layer = modules[".".join(parts[:-2])] if isinstance(module, ParametrizationList) else module
        prefixes = _prefixes(parts, modules)
        for attribute, param in own.items():
            spellings = frozenset(prefix + attribute for prefix in prefixes)
            yield Named(".".join([*parts, attribute]), spellings, layer, param)


def _computed(module: nn.Module, params: Mapping[str, object]) -> list[str]:
    """Pruning and the older `weight_norm` and `spectral_norm` set `weight` from such as `weight_orig`."""
    tensors = [name for name, value in vars(module).items() if isinstance(value, Tensor)]
    by_hooks = [name for name in tensors if any(source.startswith(f"{name}_") for source in params)]
    parametrized = module.get_submodule("parametrizations") if is_parametrized(module) else nn.Module()
    return [*by_hooks, *(name for name, _ in parametrized.named_children())]


def _prefixes(parts: list[str], modules: Mapping[str, nn.Module]) -> set[str]:
    """The module's path, with and without what each kind of wrapper has added."""
    added: dict[str, set[int]] = {}
    for at, part in enumerate(parts):
        parent = modules[".".join(parts[:at])]
        is_outermost = set(parts[:at]) <= set(_INNER)
        if part in _INNER or (part == "module" and (is_outermost or isinstance(parent, _KEEP_IT_IN_MODULE))):
            added.setdefault(part, set()).add(at)
        elif type(parent).__module__.startswith("peft."):
            if part in ("base_model", "model", "base_layer"):
                added.setdefault(part, set()).add(at)
            elif part == "modules_to_save":  # The adapter's name follows.
                added.setdefault(part, set()).update((at, at + 1))
    omissions: list[set[int]] = [set()]
    for positions in added.values():
        omissions += [omitted | positions for omitted in omissions]
    return {"".join(f"{p}." for at, p in enumerate(parts) if at not in omitted) for omitted in omissions}
