"""Runs commands on a pretend accelerator, which has CUDA's rules of placement and a small memory of its own.

    python pretend_device.py MEGABYTES "COMMAND LINE"...

The numbers are real, and lie in main memory. It is a program because a device cannot be unregistered.
"""

import json
import shlex
import sys
import weakref

import torch
from torch.utils import _pytree as trees
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from spectralchain.cli import main

NAME = "pretend"
memory = {"total": 0, "held": 0, "peak": 0, "highest": 0, "operations": 0}


def release(size):
    memory["held"] -= size


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset(), "dtype": local.dtype}
        remote = cls._make_wrapper_subclass(cls, local.shape, device=torch.device(NAME, 0), **layout)
        torch._C._set_conj(remote, local.is_conj())
        torch._C._set_neg(remote, local.is_neg())
        remote.local = local
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return execute(operation, arguments, options or {})


def allocate(local):
    size = local.untyped_storage().nbytes()
    memory["held"] += size
    memory.update({name: max(memory[name], memory["held"]) for name in ("peak", "highest")})
    weakref.finalize(local.untyped_storage(), release, size)
    if memory["held"] > memory["total"]:
        raise RuntimeError("The pretend device is out of memory.")


def check_placement(operation, arguments, tensors):
    """As on CUDA, scalars and indices may stay behind, and a copy may cross."""
    name = operation.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
    if name != "copy_" and any(each.dim() and not isinstance(each, Remote) for each in tensors):
        raise RuntimeError(f"{operation} got tensors on two devices.")


def execute(operation, arguments, options):
    tensors = [each for each in trees.tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
    from_device, target = any(isinstance(each, Remote) for each in tensors), options.get("device")
    stays = from_device if target is None else torch.device(target).type == NAME
    if not (from_device or stays):
        return operation(*arguments, **options)
    if from_device:
        check_placement(operation, arguments, tensors)
    memory["operations"] += 1
    local, settings = trees.tree_map_only(Remote, lambda each: each.local, (arguments, options))
    outcome = operation(*local, **{**settings, **({} if target is None else {"device": torch.device("cpu")})})
    if operation._schema.is_mutable:
        return options.get("out", arguments[0])
    if stays and not operation.is_view:
        trees.tree_map_only(torch.Tensor, allocate, outcome)
    return trees.tree_map_only(torch.Tensor, Remote, outcome) if stays else outcome


class Pretending(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return execute(operation, arguments, options or {})


if __name__ == "__main__":
    memory["total"] = int(float(sys.argv[1]) * 1e6)
    _setup_privateuseone_for_python_backend(NAME)
    backend = getattr(torch, NAME)
    backend.mem_get_info = lambda _: (memory["total"] - memory["held"], memory["total"])
    backend.memory_allocated = backend.memory_reserved = lambda _: memory["held"]
    backend.max_memory_allocated = lambda _: memory["peak"]
    backend.reset_peak_memory_stats = lambda _: memory.update(peak=memory["held"])
    torch.autograd.set_multithreading_enabled(False)
    with Pretending():
        statuses = [main(shlex.split(command)) for command in sys.argv[2:]]
        try:
            torch.ones(2, device=NAME) + torch.ones(2)
        except RuntimeError:
            memory["refuses_a_mix"] = True
    print(json.dumps({**memory, "statuses": statuses}))
