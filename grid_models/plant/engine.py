"""One OpenDSS engine, with the few calls that run at every step bound straight to its C interface."""

import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import opendssdirect
from numpy.typing import NDArray

EngineError = opendssdirect.DSSException

# opendssdirect never frees a context, so finished ones are cleared and used again, each with its buffer of powers.
# Freeing that would call the engine from the garbage collector, which can run on any thread.
_idle: list[tuple[Any, Any, Any]] = []


def _context() -> tuple[Any, Any, Any]:
    with suppress(IndexError):
        return _idle.pop()
    # These switches hold for the whole process, and the first must precede NewContext.
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowDOScmd(False)
    opendssdirect.Basic.AllowForms(False)
    dss = opendssdirect.NewContext()
    return dss, dss._api_util.ffi.new("double**"), dss._api_util.ffi.new("int32_t[4]")


class Engine:
    """An empty circuit of its own. ``dss`` is the ordinary opendssdirect interface to it."""

    def __init__(self) -> None:
        self.dss, self._powers, self._power_count = context = _context()
        weakref.finalize(self, _idle.append, context)
        util = self.dss._api_util
        self._ffi, self._lib, self._ctx = util.ffi, util.lib_unpatched, util.ctx
        self._error = self._lib.ctx_Error_Get_NumberPtr(self._ctx)
        self._error[0] = 0
        self._voltages = self._ffi.new("double**")
        self._watched = self._ffi.new("void*[]", 0)
        self._nodes = 0
        self.run("clear")
        self.run("set DefaultBaseFrequency=60")  # It outlives "clear".

    def run(self, command: str) -> None:
        self.dss.Text.Command(command)

    def select(self, element: str) -> bool:
        """Make ``Class.name`` the active element, if there is one."""
        try:
            return bool(self.dss.Circuit.SetActiveElement(element) >= 0)
        except EngineError:
            return False

    def solve(self) -> bool:
        """One snapshot. False where it did not converge, which the engine does not count as an error."""
        self._lib.ctx_Solution_SolveSnap(self._ctx)
        if self._error[0]:
            self._error[0] = 0
            return False
        return bool(self._lib.ctx_Solution_Get_Converged(self._ctx))

    def scale_loads(self, factor: float) -> None:
        self._lib.ctx_Solution_Set_LoadMult(self._ctx, factor)

    def set_load(self, index: int, kw: float, kvar: float) -> None:
        # In the other order, a load that passes through zero is left with NaN.
        self._lib.ctx_Loads_Set_idx(self._ctx, index)
        self._lib.ctx_Loads_Set_kW(self._ctx, kw)
        self._lib.ctx_Loads_Set_kvar(self._ctx, kvar)

    def watch(self, elements: Sequence[str]) -> None:
        """Choose the elements of ``powers_kw``. Call it again once a change of topology has been solved."""
        handles = []
        for element in elements:
            self.select(element)
            handles.append(self._lib.ctx_CktElement_Get_Pointer(self._ctx))
        self._watched = self._ffi.new("void*[]", handles)
        self._nodes = self.dss.Circuit.NumNodes()

    def powers_kw(self) -> list[float]:
        """The real power flowing into each watched element."""
        self._lib.Alt_CEBatch_Get_TotalPowers(self._powers, self._power_count, self._watched, len(self._watched))
        values: list[float] = self._ffi.unpack(self._powers[0], self._power_count[0])
        return values[::2]

    def node_numbers(self) -> dict[str, int]:
        """The place of each ``bus.node`` in ``node_voltages``; 0 is earth."""
        return {name.lower(): number for number, name in enumerate(self.dss.Circuit.YNodeOrder(), 1)}

    def node_voltages(self) -> NDArray[np.complex128]:
        """A view of the engine's own memory, good until the next solve."""
        self._lib.ctx_YMatrix_getVpointer(self._ctx, self._voltages)
        return np.frombuffer(self._ffi.buffer(self._voltages[0], 16 * (self._nodes + 1)), np.complex128)
