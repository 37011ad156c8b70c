"""Triton without a GPU: its interpreter on the simulated device, and its compiler for a GPU that is not there."""

import os
from contextlib import ExitStack, contextmanager
from importlib.metadata import distributions
from types import SimpleNamespace
from unittest import mock

import torch
from packaging.version import Version
from simulated_device import DEVICE, on_host, simulated

from torchda.solve.kernels import gpu_code

__all__ = ["DEVICE", "HAS_TRITON", "compiling_for", "interpreted"]

HAS_TRITON = any(Version(found.version) >= Version("3.6") for found in distributions(name="triton"))


class HostLibdevice:
    """Triton's interpreter lacks CUDA's library of elementary functions, so torch's of the same names stand in."""

    def __getattr__(self, name):
        function = getattr(torch, name)

        def apply(*blocks):
            result = blocks[0] + 0.0  # A new block of the right type.
            result.handle.data = function(*(torch.tensor(block.handle.data, device="cpu") for block in blocks)).numpy()
            return result

        return apply


@contextmanager
def interpreted():
    """As `simulated`, and a launch counts as one operation."""
    usual = gpu_code.launch

    def launch(kernel, programs, *arguments, **options):
        assert all(argument.device.type == DEVICE for argument in arguments if torch.is_tensor(argument))
        counts.operations["triton"] += 1
        usual(kernel, programs, *(on_host(each) if torch.is_tensor(each) else each for each in arguments), **options)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, TRITON_INTERPRET="1"))
        import triton

        # Triton makes these when it is imported, which torch may have done before the variable was set.
        for name in ("sum", "max"):
            stack.enter_context(mock.patch.object(triton.language, name, triton.jit(getattr(triton.language, name).fn)))
        stack.enter_context(mock.patch.object(triton.language.extra, "libdevice", HostLibdevice(), create=True))
        stack.enter_context(mock.patch.object(gpu_code, "launch", launch))
        counts = stack.enter_context(simulated())
        yield counts


@contextmanager
def compiling_for(capability):
    """Gives the list of what launches compile, by the path of a real launch up to the driver. Nothing is run.

    It needs a process in which the interpreter has not run, because that leaves Triton's language patched.
    """
    import triton
    from triton.backends.compiler import GPUTarget

    target, compiled = GPUTarget("cuda", capability, 32), []
    # Triton keeps a kernel for each device, so each capability is a device of its own.
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: capability, get_current_stream=lambda _: 0, get_current_target=lambda: target
        )
    )

    def launch(kernel, programs, *arguments, **options):
        compiled.append(kernel.warmup(*arguments, grid=(programs,), **options))

    with mock.patch.multiple(gpu_code, launch=launch, no_triton=lambda device: None):
        yield compiled
