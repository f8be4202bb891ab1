"""Fake CUDA tensors that hold real values, on a machine without a GPU.

Torch's own fake tensors have no values, so they cannot pass through a fit that branches on them. These live on the
CPU, say that they are on `cuda:0`, and refuse what a GPU's would: NumPy, and arithmetic with the CPU's tensors.
"""

import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda", 0)
# These take tensors from either side.
_CROSSING = {"copy_", "_has_compatible_shallow_copy_type", "__set__"}


class FakeCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self._storages = weakref.WeakSet()
        self.used = set()  # the names of the functions that ran on the GPU

    def _is_there(self, value):
        return isinstance(value, torch.Tensor) and value.untyped_storage() in self._storages

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), function.__name__
        tensors = [each for each in tree_leaves([arguments, keywords]) if isinstance(each, torch.Tensor)]
        is_there = bool(tensors) and self._is_there(tensors[0])
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cuda", "is_cpu") and is_there:
            return {"device": CUDA, "is_cuda": True, "is_cpu": False}[function.__self__.__name__]
        if name in ("device", "_parse_to", "untyped_storage"):
            return function(*arguments, **keywords)
        if name in ("numpy", "__array__") and is_there:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in ("to", "cpu"):
            return self._moved(function, arguments, keywords, is_there)
        if keywords.get("device") is not None:
            is_there, keywords["device"] = torch.device(keywords["device"]).type == "cuda", "cpu"
        elif name not in _CROSSING:
            is_there = self._place_of_result(name, arguments, tensors)
        result = function(*arguments, **keywords)
        if is_there and name != "__set__":
            self.used.add(name)
            tree_map(lambda each: isinstance(each, torch.Tensor) and self._storages.add(each.untyped_storage()), result)
        return result

    def _place_of_result(self, name, arguments, tensors):
        if name in ("__getitem__", "__setitem__"):  # indices may be on the CPU
            indices = tree_leaves(arguments[1])
            if not self._is_there(arguments[0]) and any(self._is_there(each) and each.ndim for each in indices):
                raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
            tensors = [each for each in tensors if not any(each is index for index in indices)]
        is_there = any(map(self._is_there, tensors))
        if is_there and any(each.ndim and not self._is_there(each) for each in tensors):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")
        return is_there

    def _moved(self, function, arguments, keywords, is_there):
        tensor, goes_there, dtype = arguments[0], is_there and function.__name__ != "cpu", None
        for each in (*arguments[1:], *keywords.values()):
            if isinstance(each, torch.Tensor):
                goes_there, dtype = self._is_there(each), each.dtype
            elif isinstance(each, str | torch.device):
                goes_there = torch.device(each).type == "cuda"
            elif isinstance(each, torch.dtype):
                dtype = each
        result = tensor.to(dtype or tensor.dtype, copy=goes_there != is_there)
        if goes_there:
            self._storages.add(result.untyped_storage())
        return result
