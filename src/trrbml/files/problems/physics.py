"""Turn checked sections into a heat model, looking up every name and checking every sign."""

from collections.abc import Sequence
from dataclasses import replace

from trrbml import limits
from trrbml.errors import InputError, suggestion
from trrbml.fem.mesh import REST, Mesh
from trrbml.fem.statement import (
    Boundary,
    Exchange,
    HeatModel,
    Latent,
    Material,
    Radiation,
    Region,
    Sensor,
)
from trrbml.files.problems import schema
from trrbml.files.problems.groups import Groups
from trrbml.files.problems.names import Names
from trrbml.files.problems.network import Network
from trrbml.files.problems.quantities import checked_range
from trrbml.files.problems.start import WORDS
from trrbml.files.problems.values import Values
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Parameter
from trrbml.problem.quantities import Quantities

_ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


class Physics:
    """This class builds the heat model, but for its initial state.

    Its constructor makes all checks that need no mesh, so that they fail before a large mesh is
    read.
    """

    def __init__(self, sections: schema.Sections, names: Names) -> None:
        limits.check_count(
            "[parameters]", len(sections.parameters), limits.MAX_PARAMETERS, "parameters"
        )
        limits.check_count("[sensors]", len(sections.sensors), limits.MAX_SENSORS, "sensors")
        for name, given in sections.parameters.items():
            checked_range(name, given)
        self._sections, self.values = sections, Values(sections, names)
        self.warnings: list[str] = []
        if sections.mesh is None:
            _check_no_groups(sections)
        self._regions = {n: self._region(f"[regions.{n}]", r) for n, r in sections.regions.items()}
        self._boundaries = {
            n: self._boundary(f"[boundaries.{n}]", b) for n, b in sections.boundaries.items()
        }
        self._network = Network(sections, self.values)
        self.start: Product | str | None = None
        """What [initial] states: a value, one of its words, or nothing."""
        if sections.initial is not None:
            start = sections.initial.temperature
            is_word = isinstance(start, str) and start in WORDS
            self.start = (
                str(start) if is_word else self.values.value("[initial] temperature", start, WORDS)
            )

    def model(
        self, mesh: Mesh, parameters: Sequence[Parameter], quantities: Quantities
    ) -> HeatModel:
        sections, network = self._sections, self._network
        regions, boundaries = dict(self._regions), dict(self._boundaries)
        self.warnings += [f"[mesh] file: {warning}" for warning in mesh.warnings]
        groups = Groups(mesh, [name for name, region in regions.items() if region.material])
        if REST in regions and groups.rest_is_empty:
            self._drop_rest(regions)
        for name in regions:
            groups.region(f"[regions.{name}]", name)
            _check_axes(f"[regions.{name}]", sections.regions[name], mesh)
        for name in boundaries:
            groups.boundary(f"[boundaries.{name}]", name)
        network.connect(groups, boundaries)
        sensors = {
            name: self._sensor(f"[sensors.{name}]", given, groups)
            for name, given in sections.sensors.items()
        }
        if not sensors:
            sensors = {name: Sensor(region=name) for name in regions}
            sensors |= {"nodes." * (n in regions) + n: Sensor(node=n) for n in network.nodes}
        network.check_reached(sensors)
        symmetry = _symmetry(sections.mesh.symmetry if sections.mesh else None, mesh)
        return HeatModel(
            groups.mesh,
            symmetry,
            parameters,
            regions,
            boundaries,
            sensors,
            initial=None,
            nodes=network.nodes,
            links=network.links,
            contacts=network.contacts,
            quantities=quantities,
            beyond_linear=self.values.beyond_linear,
            symbols=self.values.variables.meanings,
            varying=self.values.varying,
            input_sigmas=self.values.input_sigmas,
            absolute_zero=_ABSOLUTE_ZERO.get(sections.temperature_unit or ""),
        )

    def _drop_rest(self, regions: dict[str, Region]) -> None:
        """Leave out a [regions.rest] that has no cells, unless a parameter depends on it."""
        place = f"[regions.{REST}]"
        cause = f"{place}: has no cells, as the other materials cover the mesh"
        for name, places in self.values.uses.items():
            if places and all(use.startswith(place) for use in places):
                raise InputError(f"{cause}, so nothing depends on the parameter {name!r}")
        self.warnings.append(cause)
        del regions[REST]

    def _region(self, place: str, given: schema.Region) -> Region:
        material, values = None, self.values
        if given.conductivity is not None and given.capacity is not None:
            material = Material(
                tuple(
                    values.coefficient(f"{place} conductivity", each)
                    for each in _axes(given.conductivity)
                ),
                values.capacity(f"{place} capacity", given.capacity),
            )
        elif given.conductivity is not None or given.capacity is not None:
            missing = "capacity" if given.capacity is None else "conductivity"
            raise InputError(f"{place}: the key `{missing}` is missing")
        elif given.advection is not None:
            raise InputError(f"{place} advection: belongs with a `conductivity` and a `capacity`")
        advection = tuple(
            values.flow(f"{place} advection", each) for each in _axes(given.advection)
        )
        if any(each.factor for each in advection):
            values.leave_linear(f"{place} has advection, which is not symmetric")
        return Region(
            material,
            values.signal(f"{place} source", given.source, law=True),
            self._exchange(f"{place} loss", given.loss),
            values.signal(f"{place} power", given.power, law=True),
            None if given.initial is None else values.value(f"{place} initial", given.initial),
            self._latent(f"{place} latent", given.latent) if given.latent else None,
            advection,
        )

    def _latent(self, place: str, given: schema.Latent) -> Latent | None:
        heat = self.values.positive(f"{place} heat", given.heat)
        first, last = (
            self.values.value(f"{place} {key}", each)
            for key, each in (("from", given.first), ("to", given.last))
        )
        if first == last or not (first.parameters or last.parameters or last.factor > first.factor):
            raise InputError(
                f"{place}: `to` must be above `from`; for a pure substance, give a narrow range "
                "around its melting point"
            )
        if not heat.factor:
            return None
        self.values.leave_linear(f"{place} heat is not linear in the temperature")
        return Latent(heat, first, last)

    def _boundary(self, place: str, given: schema.Boundary) -> Boundary:
        others = "flux", "power", "convection", "radiation"
        for key in others if given.temperature is not None else ():
            if getattr(given, key) is not None:
                raise InputError(
                    f"{place}: a prescribed `temperature` excludes `{key}`; give only one"
                )
        return Boundary(
            self.values.signal(f"{place} temperature", given.temperature),
            self.values.signal(f"{place} flux", given.flux, law=True),
            self._exchange(f"{place} convection", given.convection),
            self.values.signal(f"{place} power", given.power, law=True),
            radiation=self._radiation(f"{place} radiation", given.radiation),
        )

    def _radiation(self, place: str, given: schema.Radiation | None) -> Radiation | None:
        if given is None:
            return None
        unit, ambient = (
            self._sections.temperature_unit,
            self.values.signal(f"{place} ambient", given.ambient),
        )
        assert ambient is not None
        stated = f"{given.ambient:g}" if isinstance(given.ambient, float) else None
        if unit is None:
            raise InputError(
                f"{place}: needs absolute temperatures, so say whether "
                f"{f'its ambient of {stated} is' if stated else 'temperatures are'} in °C or in "
                'kelvin: write temperature_unit = "C" or "K" at the top of the file'
            )
        if isinstance(given.ambient, float) and given.ambient < _ABSOLUTE_ZERO[unit]:
            raise InputError(
                f"{place} ambient: {stated} {unit} is below absolute zero; check `temperature_unit`"
            )
        emissivity = self.values.coefficient(f"{place} emissivity", given.emissivity)
        if not emissivity.parameters and emissivity.factor > 1:
            raise InputError(f"{place} emissivity: must be at most 1, got {emissivity.factor:g}")
        self.values.leave_linear(f"{place} is not linear in the temperature")
        return Radiation(emissivity, ambient)

    def _exchange(self, place: str, given: schema.Exchange | None) -> Exchange | None:
        if given is None:
            return None
        ambient = self.values.signal(f"{place} ambient", given.ambient)
        assert ambient is not None
        return Exchange(self.values.coefficient(f"{place} coefficient", given.coefficient), ambient)

    def _sensor(self, place: str, given: schema.Sensor, groups: Groups) -> Sensor:
        gain = self.values.value(f"{place} gain", given.gain)
        if not gain.factor:
            raise InputError(f"{place} gain: must not be zero")
        lag = self.values.positive(f"{place} lag", given.lag or 0.0)
        return replace(
            self._placed(place, given, groups),
            gain=gain,
            offset=self.values.value(f"{place} offset", given.offset),
            lag=lag if lag.factor else None,
        )

    def _placed(self, place: str, given: schema.Sensor, groups: Groups) -> Sensor:
        mesh, nodes = groups.mesh, self._network.nodes
        if sum(entry is not None for entry in (given.at, given.mean, given.flux, given.node)) != 1:
            raise InputError(f"{place}: give exactly one of `at`, `mean` and `flux`, or `node`")
        if given.node is not None:
            if (name := str(given.node)) not in nodes:
                raise InputError(
                    f"{place} node: {name!r} is not among the [nodes]; {suggestion(name, nodes)}"
                )
            return Sensor(node=name)
        if not mesh.cells:
            raise InputError(f"{place}: there is no [mesh], so a sensor can only read a `node`")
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


def _check_no_groups(sections: schema.Sections) -> None:
    for section in ("regions", "boundaries"):
        for name in getattr(sections, section):
            raise InputError(f"[mesh]: this section is missing, but [{section}.{name}] needs it")


def _axes(given: schema.Given | list[schema.Given] | None) -> list[schema.Given]:
    return [] if given is None else given if isinstance(given, list) else [given]


def _check_axes(place: str, given: schema.Region, mesh: Mesh) -> None:
    if isinstance(given.conductivity, list) and len(given.conductivity) != mesh.dimension:
        raise InputError(
            f"{place} conductivity: has {len(given.conductivity)} values, but the mesh is "
            f"{mesh.dimension}D; give one for each axis, or a single value"
        )
    if given.advection is not None and (count := len(_axes(given.advection))) != mesh.dimension:
        raise InputError(
            f"{place} advection: has {count} value{'s' * (count != 1)}, but the mesh is "
            f"{mesh.dimension}D; give a list with one for each axis"
        )


def _symmetry(stated: str | None, mesh: Mesh) -> str:
    """Return the symmetry that the problem states or the mesh's elements demand; else planar."""
    if stated and mesh.symmetry and stated != mesh.symmetry:
        raise InputError(
            f'[mesh] symmetry: is "{stated}", but the elements in the file are axisymmetric; '
            f'write "{mesh.symmetry}", or leave the key out'
        )
    return stated or mesh.symmetry or "planar"
