"""Prepare the rows of a cone beam."""

import numpy as np

from ihqsp.engine.cone_extent import orbit_row
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import Floats
from ihqsp.runtime.checks.advice import Advice
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.messages import Notify
from ihqsp.runtime.prepare.line_integrals import to_line_integrals
from ihqsp.runtime.prepare.plan import make_plan
from ihqsp.runtime.prepare.repairs import RepairLog
from ihqsp.runtime.read.recording import Recording


class ConePreparer:
    def __init__(self, recording: Recording, advice: Advice, notify: Notify, clock: Clock) -> None:
        self._recording, self._clock, cone = recording, clock, recording.scanner
        row = int(np.clip(round(orbit_row(cone)), 0, cone.detector_rows - 1))
        found = to_line_integrals(recording, row, recording.read(range(row, row + 1))[0], True)
        if found is None:
            raise InputError(f"{recording.name} has no usable row in the orbit's plane")
        plan = make_plan({row: found}, recording.rows, advice, notify)
        in_plane = plan.output_scanner.model_dump(exclude={"beam"})
        self.scanner = self.output_scanner = type(cone)(**cone.model_dump() | in_plane)
        self.kept_views, self.is_axis_tilted = plan.kept_views, False
        self.repairs = RepairLog(cone.detector_rows)

    def prepare(self, rows: range) -> Floats:
        with self._clock.step("read"):
            recorded = self._recording.read(rows)
        prepared = np.empty((len(rows), *self.scanner.sinogram_shape[1:]), np.float32)
        with self._clock.step("prepare"):
            for sinogram, row, values in zip(prepared, rows, recorded, strict=True):
                found = to_line_integrals(self._recording, row, values, True)
                if found is None:
                    raise InputError(f"row {row} of {self._recording.name} is unusable")
                sinogram[:] = found.sinogram[self.kept_views]
                self.repairs.add(row, found.repairs, found.dead_cells)
        return prepared
