"""Counting a call's floating-point operations, and noticing the work that the count leaves out."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from torchbf.experiments.unfused import unfused

ELEMENTWISE_SHARE = 0.1
"""Elementwise work is never counted. Beyond this share of the products' FLOPs, it is named as missed."""

ELEMENTWISE, OUTSIDE = "elementwise work", "code outside torch"

# These only make, move or compare values. Any operation that is on no list is missed work, so a new one cannot hide.
_MOVING = frozenset(
    {"_to_copy", "copy", "clone", "_unsafe_view", "lift_fresh_copy", "_local_scalar_dense", "resize", "set", "complex"}
    | {"cat", "stack", "repeat", "roll", "flip", "constant_pad_nd", "tril", "triu", "diag_embed", "unsafe_split"}
    | {"index", "index_put", "index_select", "gather", "scatter", "embedding", "masked_select", "nonzero", "fill"}
    | {"zero", "zeros_like", "ones_like", "full_like", "empty_like", "rand_like", "randn_like", "normal", "uniform"}
    | {"new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided", "squeeze", "unsqueeze", "transpose", "t"}
    | {"equal", "is_nonzero", "all", "any", "where", "masked_fill", "_conj_physical", "_linalg_check_errors"}
    | {"pixel_shuffle", "pixel_unshuffle", "channel_shuffle", "im2col", "repeat_interleave"}
    | {f"{name}{axes}d" for name in ("reflection_pad", "replication_pad", "upsample_nearest") for axes in (1, 2, 3)}
)
# About one operation for each entry, like those that torch itself tags as pointwise.
_ENTRYWISE = frozenset(
    {"sum", "nansum", "mean", "prod", "var", "std", "var_mean", "std_mean", "cumsum", "linalg_vector_norm", "trace"}
    | {"max", "min", "amax", "amin", "aminmax", "argmax", "argmin", "polar", "scatter_add", "index_add", "logsumexp"}
    | {"_softmax", "_log_softmax", "gelu", "glu", "softplus", "leaky_relu", "_prelu_kernel", "log_sigmoid_forward"}
    | {"native_batch_norm", "_native_batch_norm_legit_no_training", "cudnn_batch_norm", "native_layer_norm"}
    | {"native_group_norm", "avg_pool2d", "max_pool2d_with_indices", "_adaptive_avg_pool2d", "abs", "floor_divide"}
    | {"_weight_norm_interface", "_safe_softmax", "_thnn_fused_lstm_cell", "_thnn_fused_gru_cell", "_fused_rms_norm"}
)
# Products that torch's counter lacks, by the place of the operand that has one entry for each multiply-add.
_VECTOR_PRODUCTS = {"mv": 0, "addmv": 1, "dot": 0, "vdot": 0}
_FAMILIES = {
    **dict.fromkeys(("eig", "eigh", "eigvals"), "eigendecompositions"),
    **dict.fromkeys(("svd", "pinv"), "SVDs"),
    **dict.fromkeys(("cholesky", "solve", "inv", "lstsq", "lu", "qr", "det", "slogdet"), "linear systems"),
    **dict.fromkeys(("sort", "topk"), "sorting"),
    "fft": "FFTs",
    "attention": "fused attention",
    "rnn": "fused recurrent layers",
}
# How Numba, Triton, NumPy and plain Python get at a tensor's values.
_EXITS = frozenset({"numpy", "__array__", "data_ptr", "__dlpack__", "tolist"})


@dataclass(frozen=True)
class FlopCount:
    """Real operations in matrix products and convolutions: 2 for a multiply-add, and 8 for a complex one.

    Attributes:
        products: Of all that torch dispatched.
        layers: Of those with a learned weight; None if the weights also went into work that could not be counted.
        missed: The kinds of work that ``products`` leaves out, in words. It is the whole count only if there are none.
    """

    products: int
    layers: int | None
    missed: frozenset[str]


def count_flops(function: Callable[[], object], weights: Iterable[Tensor]) -> FlopCount:
    """Call a function once, without gradients, and count. ``weights`` are the parameters that it has learned."""
    counter = _Counter(weights)
    with torch.no_grad(), torch.compiler.set_stance("force_eager"), unfused(), _ExitWatch(counter), counter:
        function()
    if counter.entries > ELEMENTWISE_SHARE * counter.products:
        counter.missed.add(ELEMENTWISE)
    sees_layers = counter.sees_layers and counter.spread <= ELEMENTWISE_SHARE * counter.layers
    return FlopCount(counter.products, counter.layers if sees_layers else None, frozenset(counter.missed))


class _Counter(TorchDispatchMode):
    """Sorts every operation into counted, elementwise, free or missed. What follows from weights alone is a weight."""

    supports_higher_order_operators = True

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self.products = self.layers = self.entries = 0
        self.spread = 0  # elementwise products that take each input to many weights, as a layer does
        self.missed: set[str] = set()
        self.sees_layers = True
        self.is_scripted = True  # unless a call from Python is running
        self._weights = {_memory(weight): weight for weight in weights}  # held, so that no address is used again

    def miss(self, what: str, operands: Iterable[Tensor]) -> None:
        """Note work that cannot be counted."""
        self.missed.add(what)
        self.sees_layers &= not any(map(self._is_weight, operands))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if isinstance(func, HigherOrderOperator):  # such as flex_attention, whose functions may hold weights
            self.missed.add(func.name())
            self.sees_layers = False
            return func(*args, **kwargs)
        if func.overloadpacket not in flop_registry and torch.is_inference_mode_enabled():
            with self:  # in this mode torch has not yet taken composite operations apart
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        result = func(*args, **kwargs)
        operands, outputs = _tensors((args, kwargs)), _tensors(result)
        if func.is_view or not operands or func.namespace == "profiler":
            return result
        name = func.overloadpacket.__name__.removesuffix("_")
        if any(operand.layout != torch.strided for operand in operands):
            self.miss("sparse tensors", operands)
        elif "quantized" in f"{func.namespace}.{name}":
            self.miss("quantised layers (their packed weights are not among the params)", operands)
            self.sees_layers = False
        elif name == "convolution" and self.is_scripted and self._weights.get(_memory(args[1]), args[1]).is_complex():
            self.miss("complex convolutions in TorchScript", operands)
        elif name in _VECTOR_PRODUCTS:
            self._count(2 * args[_VECTOR_PRODUCTS[name]].numel(), operands)
        elif func.overloadpacket in flop_registry:
            self._count(flop_registry[func.overloadpacket](*args, **kwargs, out_val=result), operands)
        elif name not in _MOVING and (name in _ENTRYWISE or torch.Tag.pointwise in func.tags):
            self.entries += max(map(real_numbers, operands + outputs))
            inputs = [operand for operand in operands if not self._is_weight(operand)]
            if name == "mul" and len(inputs) == 1 < len(operands) and 1 < inputs[0].numel() < result.numel():
                self.spread += 2 * real_numbers(result)
        elif name not in _MOVING:
            family = next((_FAMILIES[word] for word in name.split("_") if word in _FAMILIES), name.strip("_"))
            self.miss(family, operands)
        self._follow_weights(operands, outputs)
        return result

    def _count(self, flops: int, operands: list[Tensor]) -> None:
        flops *= 4 if any(operand.is_complex() for operand in operands) else 1
        self.products += flops
        self.layers += flops * any(map(self._is_weight, operands))

    def _follow_weights(self, operands: list[Tensor], outputs: list[Tensor]) -> None:
        learned = any(map(self._is_weight, operands)) and all(self._is_weight(x) for x in operands if x.ndim)
        for output in outputs:
            if learned:
                self._weights[_memory(output)] = output
            else:
                self._weights.pop(_memory(output), None)

    def _is_weight(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and _memory(tensor) in self._weights


class _ExitWatch(TorchFunctionMode):
    """Sees the calls from Python. Those that take values out of torch dispatch no operation on them."""

    def __init__(self, counter: _Counter) -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", None) in _EXITS and (args[0].is_floating_point() or args[0].is_complex()):
            self.counter.miss(OUTSIDE, args[:1])
        outer, self.counter.is_scripted = self.counter.is_scripted, False
        try:
            return func(*args, **(kwargs or {}))
        finally:
            self.counter.is_scripted = outer


def real_numbers(tensor: Tensor) -> int:
    """How many a tensor holds. A complex entry is two."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _memory(tensor: Tensor) -> int:
    """What a tensor shares with all its views."""
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)
