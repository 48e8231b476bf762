"""Turn checked sections into a heat model, looking up every name and checking every sign."""

from trrbml import limits
from trrbml.errors import InputError, prefix_errors, suggestion
from trrbml.fem.mesh import REST, Mesh
from trrbml.fem.statement import (
    Boundary,
    Column,
    Exchange,
    HeatModel,
    Material,
    Region,
    Sensor,
    Signal,
)
from trrbml.files.problems import schema
from trrbml.files.problems.groups import Groups
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Parameter


class Physics:
    """This class builds the heat model.

    Its constructor makes all checks that need no mesh, so that they fail before a large mesh is
    read.
    """

    def __init__(self, sections: schema.Sections) -> None:
        limits.check_count(
            "[parameters]", len(sections.parameters), limits.MAX_PARAMETERS, "parameters"
        )
        limits.check_count("[sensors]", len(sections.sensors), limits.MAX_SENSORS, "sensors")
        self._sections = sections
        self.inputs: dict[Column, str] = {}
        """This maps each column that drives the model to the first key that uses it."""
        self.warnings: list[str] = []
        self._parameters = {n: _parameter(n, given) for n, given in sections.parameters.items()}
        self._uses: dict[str, list[str]] = {name: [] for name in self._parameters}
        """This maps each parameter to the places that use it."""
        self._regions = {n: self._region(f"[regions.{n}]", r) for n, r in sections.regions.items()}
        self._boundaries = {
            n: self._boundary(f"[boundaries.{n}]", b) for n, b in sections.boundaries.items()
        }

    def model(self, mesh: Mesh) -> HeatModel:
        sections, regions = self._sections, dict(self._regions)
        self.warnings += [f"[mesh] file: {warning}" for warning in mesh.warnings]
        groups = Groups(mesh, [name for name, region in regions.items() if region.material])
        if REST in regions and groups.rest_is_empty:
            self._drop_rest(regions)
        for name in regions:
            groups.region(f"[regions.{name}]", name)
        for name in self._boundaries:
            groups.boundary(f"[boundaries.{name}]", name)
        sensors = {
            name: self._sensor(f"[sensors.{name}]", given, groups)
            for name, given in sections.sensors.items()
        }
        if sections.initial is None:
            self.warnings.append("[initial] is missing, so the run starts from the steady state")
        start = "steady" if sections.initial is None else sections.initial.temperature
        return HeatModel(
            groups.mesh,
            _symmetry(sections.mesh.symmetry, mesh),
            list(self._parameters.values()),
            regions,
            self._boundaries,
            sensors or {name: Sensor(region=name) for name in regions},
            None if isinstance(start, str) else start,
        )

    def check_all_used(self) -> None:
        for name in (name for name, places in self._uses.items() if not places):
            raise InputError(
                f"[parameters] {name}: is declared, but no region or boundary uses it; "
                f'write "{name}" in place of a number, or remove it'
            )

    def _drop_rest(self, regions: dict[str, Region]) -> None:
        """Leave out a [regions.rest] that has no cells, unless a parameter depends on it."""
        place = f"[regions.{REST}]"
        cause = f"{place}: has no cells, as the other materials cover the mesh"
        for name, places in self._uses.items():
            if places and all(use.startswith(place) for use in places):
                raise InputError(f"{cause}, so nothing depends on the parameter {name!r}")
        self.warnings.append(cause)
        del regions[REST]

    def _region(self, place: str, given: schema.Region) -> Region:
        material = None
        if given.conductivity is not None and given.capacity is not None:
            material = Material(
                self._coefficient(f"{place} conductivity", given.conductivity),
                self._coefficient(f"{place} capacity", given.capacity),
            )
        elif given.conductivity is not None or given.capacity is not None:
            missing = "capacity" if given.capacity is None else "conductivity"
            raise InputError(f"{place}: the key `{missing}` is missing")
        source = self._signal(f"{place} source", given.source)
        return Region(material, source, self._exchange(f"{place} loss", given.loss))

    def _boundary(self, place: str, given: schema.Boundary) -> Boundary:
        for key in ("flux", "convection") if given.temperature is not None else ():
            if getattr(given, key) is not None:
                raise InputError(
                    f"{place}: a prescribed `temperature` excludes `{key}`; give only one"
                )
        return Boundary(
            self._signal(f"{place} temperature", given.temperature),
            self._signal(f"{place} flux", given.flux),
            self._exchange(f"{place} convection", given.convection),
        )

    def _exchange(self, place: str, given: schema.Exchange | None) -> Exchange | None:
        if given is None:
            return None
        ambient = self._signal(f"{place} ambient", given.ambient)
        assert ambient is not None
        return Exchange(self._coefficient(f"{place} coefficient", given.coefficient), ambient)

    def _signal(self, place: str, given: float | str | schema.Logged | None) -> Signal | None:
        if isinstance(given, schema.Logged):
            self.inputs.setdefault(given.column, place)
            return Signal(self._value(f"{place} scale", given.scale), given.column)
        if isinstance(given, str) and given not in self._parameters:
            self._value(place, given, f' (a logged column is {{ column = "{given}" }})')
        return None if given is None else Signal(self._value(place, given))

    def _coefficient(self, place: str, given: float | str) -> Product:
        value = self._value(place, given)
        if value.factor < 0:
            raise InputError(f"{place}: must not be negative, got {value.factor:g}")
        if isinstance(given, str) and (lowest := self._parameters[given].lower) < 0:
            raise InputError(
                f"{place}: must not be negative, but the parameter {given!r} has min = {lowest:g}"
            )
        return value

    def _value(self, place: str, given: float | str, advice: str = "") -> Product:
        if not isinstance(given, str):
            return Product(given)
        if given not in self._parameters:
            hint = suggestion(given, self._parameters) + advice
            if given.lstrip("+-.")[:1].isdigit():
                hint = "write a number without quotes or units"
            raise InputError(f"{place}: {given!r} is not among the [parameters]; {hint}")
        self._uses[given].append(place)
        return Product(1.0, (given,))

    def _sensor(self, place: str, given: schema.Sensor, groups: Groups) -> Sensor:
        mesh = groups.mesh
        if sum(entry is not None for entry in (given.at, given.mean, given.flux)) != 1:
            raise InputError(f"{place}: give exactly one of `at`, `mean` and `flux`")
        if given.flux is not None:
            return Sensor(flux=groups.boundary(f"{place} flux", str(given.flux)))
        if given.at is None:
            return groups.mean(f"{place} mean", str(given.mean))
        at = given.at if isinstance(given.at, list) else [given.at]
        if not mesh.dimension <= len(at) <= 3 or any(at[mesh.dimension :]):
            raise InputError(
                f"{place} at: has {len(at)} coordinates, but the mesh is {mesh.dimension}D"
            )
        if len(at) > mesh.dimension:
            self.warnings.append(
                f"{place} at: the mesh is {mesh.dimension}D, so this is {at[: mesh.dimension]}"
            )
        return Sensor(at=tuple(at[: mesh.dimension]))


def _parameter(name: str, given: schema.Range) -> Parameter:
    with prefix_errors(f"[parameters] {name}"):
        return Parameter(name, given.min, given.max, given.start)


def _symmetry(stated: str | None, mesh: Mesh) -> str:
    """Return the symmetry that the problem states or the mesh's elements demand; else planar."""
    if stated and mesh.symmetry and stated != mesh.symmetry:
        raise InputError(
            f'[mesh] symmetry: is "{stated}", but the elements in the file are axisymmetric; '
            f'write "{mesh.symmetry}", or leave the key out'
        )
    return stated or mesh.symmetry or "planar"
