"""Find a GPU that works, and set the arithmetic that the solver needs."""

import os
import shutil
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.caller_state import ProcessWide
from .threads import one_thread_each

_NATIVE = {"cpu", "cuda", "mps", "xpu"}
_NVIDIA_CARDS = Path("/proc/driver/nvidia/gpus")
_probing = threading.Lock()


def probe(device: torch.device, dtype: torch.dtype) -> str | None:
    """Why `device` cannot solve a tiny system in `dtype`, or None if it can.

    This also loads CUDA's linear algebra, whose loader fails if two threads reach it at once.
    """
    with _probing, full_precision(device):
        try:
            root = torch.tensor([[[2.0, 0], [1, 3]]], dtype=dtype, device="cpu").to(device)
            factor, _ = torch.linalg.cholesky_ex(root @ root.mT)
            identity = torch.linalg.solve_triangular(factor, root, upper=False).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            return (str(error) or repr(error)).splitlines()[0][:160].rstrip(".")
    right = torch.allclose(identity[0], torch.eye(2, dtype=dtype, device="cpu"), atol=1e-4)
    return None if right else "it gave a wrong answer to a small linear system"


def best_device(dtype: torch.dtype) -> tuple[torch.device, str | None]:
    """A CUDA device that passes the probe, or else the CPU, with why any GPU was passed over.

    An Apple GPU is never chosen: it solves small triangular systems one at a time.
    """
    if not torch.cuda.is_available():
        return torch.device("cpu"), why_no_cuda()
    if (failure := probe(torch.device("cuda"), dtype)) is None:
        return torch.device("cuda"), None
    return torch.device("cpu"), f"the CUDA device failed a small test: {failure}"


def why_no_cuda() -> str | None:
    """Why torch cannot use this machine's NVIDIA card, if it has one that is not hidden."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or not _has_nvidia_card() or torch.cuda.is_available():
        return None
    if torch.version.cuda is None:
        return f"this machine has an NVIDIA card, but torch {torch.__version__} is a CPU build"
    return (
        f"this machine has an NVIDIA card, but its driver does not run torch {torch.__version__}, "
        f"which is built for CUDA {torch.version.cuda}"
    )


@cache
def _has_nvidia_card() -> bool:
    with suppress(OSError):
        return any(_NVIDIA_CARDS.iterdir())
    if tool := shutil.which("nvidia-smi"):  # on Windows, and in its Linux subsystem
        with suppress(OSError, subprocess.TimeoutExpired):
            return subprocess.run([tool, "-L"], capture_output=True, timeout=5).stdout[:3] == b"GPU"
    return False


def device_name(device: torch.device) -> str:
    """'cpu', or 'cuda:1 (NVIDIA A100)'."""
    return (
        f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)
    )


@ProcessWide
@contextmanager
def _without_tf32() -> Iterator[None]:
    with ExitStack() as stack:
        # Parents come first. A child that only inherits its value is then left alone, and goes on
        # inheriting afterwards.
        backends: Any = torch.backends
        for level in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
            if level.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, level, "fp32_precision", level.fp32_precision)
                level.fp32_precision = "ieee"
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autograd, autocast and TF32, whose rounding exceeds the tolerance.

    It also takes the cores from torch, for the tasks of `threads`.
    """
    with ExitStack() as stack:
        # Inference mode makes small operations cheaper, but hides syncs from a simulated device.
        stack.enter_context(torch.inference_mode() if device.type in _NATIVE else torch.no_grad())
        stack.enter_context(one_thread_each())
        for kind in {device.type, "cpu"} & _NATIVE:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_without_tf32())
        yield


def on_host_together(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """In one transfer, since each makes a device wait. From one, flags come back as numbers."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.numpy() for tensor in tensors]
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(like.shape).numpy() for part, like in zip(parts, tensors, strict=True)]
