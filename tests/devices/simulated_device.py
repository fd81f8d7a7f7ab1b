"""A torch device that is not the CPU, although its values are held there.

It rejects what a GPU rejects, rounds otherwise than the host, and fails as CUDA does. It counts
operations, memory, transfers and the reads that make a GPU wait. It cannot be unregistered, so it
is only imported in a process of its own.
"""

import weakref
from dataclasses import dataclass, field

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
aten = torch.ops.aten
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
PRODUCTS = (aten.mm, aten.bmm, aten.mv, aten.dot, aten.addmm, aten.baddbmm, aten.baddbmm_)


@dataclass
class Counts:
    launches: int = 0
    syncs: int = 0  # values read on the host
    uploads: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    held: int = 0  # bytes
    peak: int = 0
    capacity: int = 8 << 30
    forbid_float64: bool = False
    operations: set = field(default_factory=set)
    faults: dict = field(default_factory=dict)  # operation: what spoils its result


counts = Counts()
_storages = weakref.WeakSet()


def _allocate(storage):
    if storage in _storages:
        return
    size = storage.nbytes()
    if counts.held + size > counts.capacity:
        raise torch.OutOfMemoryError("The simulated device is out of memory.")
    counts.held += size
    counts.peak = max(counts.peak, counts.held)
    _storages.add(storage)
    weakref.finalize(storage, _release, size)


def _release(size):
    counts.held -= size


def _as_cuda_divides(start, top, bottom, value=1):
    return start + value * (top / bottom)


def _as_cuda_factorises(matrices, **options):
    """A failed factor is NaN there, and finite on a CPU."""
    factor, failed_at = aten.linalg_cholesky_ex.default(matrices, **options)
    return factor.masked_fill_(failed_at[..., None, None] != 0, torch.nan), failed_at


AS_ON_CUDA = {
    aten.addcdiv.default: _as_cuda_divides,
    aten.linalg_cholesky_ex.default: _as_cuda_factorises,
}


def _with_own_rounding(result):
    """Move each entry by an ulp, or not. Its bits and its column decide, so that runs repeat."""
    bits = result.view(torch.int32 if result.dtype == torch.float32 else torch.int64)
    columns = torch.arange(result.shape[-1], device="cpu") if result.dim() else 0
    bits += ((bits + columns) % 3 - 1) * (result.isfinite() & (result != 0))
    return result


def _waits(func, arguments):
    if func in INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    return bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags))


def _each(value, change):
    """Like torch's tree_map, which would take most of the tests' time."""
    return (
        type(value)([_each(x, change) for x in value])
        if isinstance(value, list | tuple)
        else change(value)
    )


class DeviceTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        if counts.forbid_float64 and values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        _allocate(values.untyped_storage())
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        self.held = values
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"DeviceTensor({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs, leaves = kwargs or {}, []

        def unwrap(leaf):
            leaves.append(leaf)
            return leaf.held if isinstance(leaf, cls) else leaf

        bare_args = _each(args, unwrap)
        bare_kwargs = {k: _each(v, unwrap) for k, v in kwargs.items()}
        on_host = [
            x for x in leaves if isinstance(x, torch.Tensor) and not isinstance(x, cls) and x.dim()
        ]
        to_host = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
        if func is aten.copy_.default:
            to_host = not isinstance(args[0], cls)
            counts.uploads += bool(on_host) and not to_host
            counts.bytes_up += args[1].nbytes * (bool(on_host) and not to_host)
        elif on_host or any(isinstance(x, torch.Generator) for x in leaves):
            raise RuntimeError(f"{func} mixes the device and the host.")
        counts.syncs += to_host or _waits(func, args)
        counts.launches += not func.is_view
        if "device" in kwargs:
            bare_kwargs["device"] = torch.device("cpu")
        counts.operations.add(func)
        result = AS_ON_CUDA.get(func, func)(*bare_args, **bare_kwargs)
        result = _with_own_rounding(result) if func.overloadpacket in PRODUCTS else result
        result = counts.faults[func](result) if func in counts.faults else result
        counts.bytes_down += result.nbytes if to_host else 0
        if func._schema.is_mutable and result is bare_args[0]:
            return args[0]
        return result if to_host else _each(result, lambda x: cls(x) if torch.is_tensor(x) else x)


def _factory(operation):
    def make(*args, **kwargs):
        counts.launches += 1
        return DeviceTensor(operation(*args, **kwargs | {"device": torch.device("cpu")}))

    return make


def _copy_from(source, target, non_blocking=False):
    return DeviceTensor.__torch_dispatch__(aten.copy_.default, (), (target, source))


_library = torch.library.Library("aten", "IMPL")
for _operation in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
