"""Ways to compile a helper that halve the time which a deep kernel takes to compile.

numba optimises a helper again in every function that calls it, however indirectly. That costs little if the helper is
never inlined, and least if only the innermost loops are unrolled and vectorised.
"""

from typing import Any

from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


def _compiler(*attributes: str) -> type:
    """numba's own, but for these attributes of the function in LLVM."""

    class Marking(Lower):
        def setup_function(self, description: Any) -> None:
            super().setup_function(description)
            for attribute in attributes:
                self.function.attributes.add(attribute)

    @register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(NativeLowering):
        _name, lowering_class = "_".join(["torchda", *attributes]), Marking

    class Pipeline(Compiler):
        def define_pipelines(self) -> list[Any]:
            managers = super().define_pipelines()
            for manager in managers:
                manager.passes = [(Lowering if own is NativeLowering else own, name) for own, name in manager.passes]
                manager.finalize()
            return managers

    return Pipeline


FOR_SPEED, FOR_SIZE = _compiler("noinline"), _compiler("noinline", "optsize")
INLINED = _compiler("alwaysinline", "optsize")  # For a few instructions, or a loop that is shorter than a call.
