"""What the user has left open of the time grid and the mesh, and the first choice of them."""

from dataclasses import dataclass, replace

from trrbml.fem.grading import Grader, Grading
from trrbml.fem.layers import Block
from trrbml.fem.measurements import Measurements
from trrbml.fem.profiles import at_start, parts
from trrbml.fem.statement import Anchors, HeatModel
from trrbml.fem.time_grid import TimeGrids
from trrbml.fem.tolerance import DEFAULT_TOLERANCE
from trrbml.problem.parameters import Box
from trrbml.schemes.galerkin import Galerkin


@dataclass(frozen=True, eq=False)
class Grids:
    """What the user has left open of the grids, and how the mesh has been chosen so far."""

    adaptive: bool
    """Whether the time grid is automatic."""
    tolerance: float | None = None
    block: Block | None = None
    """The layers, unless the mesh is from a file."""
    grading: Grading | None = None

    @property
    def has_automatic_mesh(self) -> bool:
        """Whether all cells are chosen to the tolerance."""
        block = self.block
        return block is not None and not any(span.cells for spans in block.axes for span in spans)


def first_grids(
    model: HeatModel, measurements: Measurements, grids: Grids
) -> tuple[HeatModel, Grids, Galerkin | None]:
    """Choose the automatic grids from the statement alone, without solving anything."""
    block, scheme = grids.block, None
    if not grids.adaptive and not (block and block.automatic):
        return model, grids, None
    times, needed = time_grids(model, measurements, grids), measurements.needed_times()
    if grids.adaptive:
        scheme = times.first(needed, steady=_starts_at_rest(model, measurements))
    if block and block.automatic:
        grader = Grader(block, model, measurements, times.shortest_time(needed))
        grids = replace(grids, grading=(grading := grader.first(Box(model.parameters).start)))
        model = replace(model, mesh=block.remeshed(model.mesh, grader.edges(grading), 2))
    return model, grids, scheme


def _starts_at_rest(model: HeatModel, measurements: Measurements) -> bool:
    """Tell whether the initial state balances the inputs as they are up to the start."""
    if model.initial is None:
        return True
    if (
        model.beyond_linear
        or isinstance(model.initial, Anchors)
        or model.initial.parameters
        or model.own_initials()
    ):
        return False
    inputs, level = measurements.inputs, model.initial.factor
    drives = [parts(at_start(signal, inputs), level) for signal in model.outer_temperatures()]
    return not any(drives) and not any(at_start(each, inputs).terms for each in model.inflows())


def time_grids(model: HeatModel, measurements: Measurements, grids: Grids) -> TimeGrids:
    # A flux is the half derivative of a held temperature, and so shows every kink in it.
    held = [b.temperature for b in model.boundaries.values()]
    held += [model.nodes[b.tie].temperature for b in model.boundaries.values() if b.tie is not None]
    varies = any(signal.varies for signal in held if signal)
    every_kink = varies and any(sensor.flux for sensor in model.sensors.values())
    (start, dt, steps), tolerance = measurements.grid, grids.tolerance or DEFAULT_TOLERANCE
    outlines = [waveform.outline(dt * steps) for waveform in measurements.inputs.values()]
    return TimeGrids(start, dt * steps, outlines, tolerance, every_kink)
