"""Numba pipelines that optimise an algorithm once, as a whole.

Numba would optimise each inner function and generate its machine code, and then do both again
inside every caller. These subclass its internals, which is why its version is pinned.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _PartLibrary(JITCodeLibrary):
    """Code that is only ever linked into its callers."""

    @property
    def codegen(self) -> Any:
        # With no machine code, there is no global variable for Numba to fill in.
        return SimpleNamespace(set_env=lambda name, env: None) if self._finalized else self._codegen

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized: bool = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _WholeLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # A private function with one caller is always inlined, so its many arguments cost nothing.
        # An internal one would keep its symbol, for later code to call by the wrong convention.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.private
        manager, builder = self._codegen._module_pass_manager(opt=2)
        manager.run(self._final_module, builder)


class _Pipeline(Compiler):
    library_class: type

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = self.library_class(self.state.targetctx.codegen(), "backsim")
        self.state.library.enable_object_caching()


class PartPipeline(_Pipeline):
    library_class = _PartLibrary


class WholePipeline(_Pipeline):
    library_class = _WholeLibrary
