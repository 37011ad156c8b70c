"""Triton without a GPU: its interpreter on the simulated device, and its compiler for a GPU that is not there."""

import ctypes
import itertools
import os
import re
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.util import find_spec
from string import Template
from types import SimpleNamespace
from unittest import mock

import torch
from simulated_device import DEVICE, on_host, recorded, simulated

from torchda.algebra import moments
from torchda.solve.kernels import gpu_code

__all__ = ["DEVICE", "HAS_TRITON", "compiling_for", "interpreted"]

HAS_TRITON = find_spec("triton") is not None


class HostLibdevice:
    """Triton's interpreter lacks CUDA's library of elementary functions, so torch's of the same names stand in."""

    def __getattr__(self, name):
        function = {"normcdfinv": torch.special.ndtri, "rint": torch.round}.get(name) or getattr(torch, name)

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
        given = [on_host(each) if torch.is_tensor(each) else each for each in arguments]
        usual(kernel, programs, *given, **options)
        recorded(lambda: usual(kernel, programs, *given, **options))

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
def compiling_for(capability, run=False):
    """Gives the list of what launches compile, by the path of a real launch up to the driver.

    With `run`, the compiled steps are then run on the CPU. That needs a model without elementary functions.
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
        compiled.append(binary := kernel.warmup(*arguments, grid=(programs,), **options))
        if run and binary.name == "steps":
            _threads_in_turn(binary.asm["llir"], programs, arguments)
        elif run:  # Its threads add to each other's sums, so they cannot take turns.
            trajectory, weights, found, runs, members, weighted = arguments
            path = trajectory.reshape(-1, runs, members).permute(1, 2, 0)
            found.copy_(torch.stack(moments(path, weights if weighted else None)).view_as(found))

    with mock.patch.multiple(gpu_code, launch=launch, no_triton=lambda device: None):
        yield compiled


def _threads_in_turn(text, programs, arguments):
    engine = _engine(text)
    given = [ctypes.c_void_p(each.data_ptr()) if torch.is_tensor(each) else ctypes.c_int32(each) for each in arguments]
    steps = ctypes.CFUNCTYPE(None, *map(type, given))(engine.get_function_address("steps"))
    place = [ctypes.c_int32.from_address(engine.get_global_value_address(name)) for name in ("program", "thread")]
    for place[0].value, place[1].value in itertools.product(range(programs), range(gpu_code.BLOCK)):
        steps(*given)


# What a kernel asks of the GPU, in LLVM's language, for a thread that is alone in its warp.
ALONE = """
@program = global i32 0
@thread = global i32 0
define i32 @gpu.read.ptx.sreg.ctaid.x() { %r = load i32, ptr @program  ret i32 %r }
define i32 @gpu.read.ptx.sreg.tid.x() { %r = load i32, ptr @thread  ret i32 %r }
define i32 @gpu.redux.sync.max(i32 %a, i32 %threads) { ret i32 %a }
define i32 @__nvvm_reflect(ptr %setting) { ret i32 0 }
"""
FOR_EACH_WIDTH = """
define i$N @gpu.load$N(ptr addrspace(1) %p) { %r = load i$N, ptr addrspace(1) %p  ret i$N %r }
define void @gpu.store$N(i$N %a, ptr addrspace(1) %p, i1 %mask) {
  br i1 %mask, label %yes, label %no  yes: store i$N %a, ptr addrspace(1) %p  ret void  no: ret void }
define $F @gpu.div$N($F %a, $F %b) { %r = fdiv $F %a, %b  ret $F %r }
"""
ALONE += "".join(Template(FOR_EACH_WIDTH).substitute(N=bits, F=kind) for bits, kind in [(32, "float"), (64, "double")])
RESPELLED = {
    r"(?m)^(declare .*@(llvm\.|__)nvvm|target ).*$|ptx_kernel ": "",
    r'asm [a-z ]*"[^"]*ld\.global\.b(\d+)[^(]*\((ptr addrspace\(1\) [^,)]*)(, i1 true)?\)': r"@gpu.load\1(\2)",
    r'asm [a-z ]*"@\$2 st\.global\.b(\d+)[^(]*': r"@gpu.store\1",
    r'asm "div\.\w+\.f(\d+)[^(]*': r"@gpu.div\1",
    r'asm "mov.u32 \$0, %ctaid.x[^(]*': "@gpu.read.ptx.sreg.ctaid.x",
    r"@llvm\.nvvm\.div\.full": "@gpu.div32",
    r"@llvm\.nvvm\.div\.rn\.d": "@gpu.div64",
    r"@llvm\.nvvm\.(sqrt|fabs|floor)[.\w]*\.(d|f64)\(": r"@llvm.\1.f64(",
    r"@llvm\.nvvm\.(sqrt|fabs|floor)[.\w]*\.(f|f32)\(": r"@llvm.\1.f32(",
    r"@llvm\.nvvm\.": "@gpu.",
}


@cache
def _engine(text):
    import llvmlite.binding as llvm

    for pattern, replacement in RESPELLED.items():
        text = re.sub(pattern, replacement, text)
    llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text + ALONE), machine)
    engine.finalize_object()
    return engine
