"""Look up the regions and boundaries that a problem names."""

from collections.abc import Iterable
from dataclasses import replace

from trrbml.errors import InputError, suggestion
from trrbml.fem.mesh import REST, WHOLE_MESH, Mesh
from trrbml.fem.statement import Sensor


class Groups:
    """A problem may name the groups that a mesh lists, their aliases, `all` and `rest`.

    ``materials`` are the names of the regions that the problem gives a material.
    """

    def __init__(self, mesh: Mesh, materials: Iterable[str]) -> None:
        self._given = mesh
        self._regions = {**mesh.region_aliases, **mesh.regions}
        self._boundaries = {**mesh.boundary_aliases, **mesh.boundaries}
        self._used_regions, self._used_boundaries = dict(mesh.regions), dict(mesh.boundaries)
        self.mesh = replace(mesh, regions=self._used_regions, boundaries=self._used_boundaries)
        """This mesh also lists each group that has been looked up."""
        self._implied = {WHOLE_MESH: mesh.cells_outside([])}
        known = self._implied | self._regions
        self._implied[REST] = mesh.cells_outside(known[name] for name in materials if name in known)

    @property
    def rest_is_empty(self) -> bool:
        return REST not in self._regions and not self._implied[REST]

    def has_region(self, name: str) -> bool:
        return name in self._regions or (name in self._implied and bool(self._given.cells))

    def has_boundary(self, name: str) -> bool:
        return name in self._boundaries

    def listed(self) -> list[str]:
        """Return the names that the mesh lists, to suggest one of."""
        return [*self._given.regions, *self._given.boundaries]

    def region(self, place: str, name: str) -> str:
        if (cells := self._regions.get(name, self._implied.get(name))) is None:
            note = " (it is a boundary)" if name in self._boundaries else ""
            hint = suggestion(name, self._given.regions)
            raise InputError(f"{place}: the mesh has no region {name!r}{note}; {hint}")
        if not cells:
            raise InputError(f"{place}: {name!r} has no cells, as other materials cover the mesh")
        self._used_regions[name] = cells
        return name

    def boundary(self, place: str, name: str) -> str:
        if name not in self._boundaries:
            note = " (it is a region)" if name in self._regions else ""
            hint = suggestion(name, self._given.boundaries)
            raise InputError(f"{place}: the mesh has no boundary {name!r}{note}; {hint}")
        self._used_boundaries[name] = self._boundaries[name]
        return name

    def mean(self, place: str, name: str) -> Sensor:
        """Return the sensor of a group's mean. The name may begin with the kind of group."""
        if name in self._regions and name in self._boundaries:
            raise InputError(
                f"{place}: {name!r} is both a region and a boundary; "
                f'write "regions.{name}" or "boundaries.{name}"'
            )
        regions = [*self._regions, *self._implied]
        if name not in self._boundaries and (region := _named(name, "regions.", regions)):
            return Sensor(region=self.region(place, region))
        if boundary := _named(name, "boundaries.", self._boundaries):
            return Sensor(boundary=self.boundary(place, boundary))
        hint = suggestion(name, self.listed())
        raise InputError(f"{place}: the mesh has no region or boundary {name!r}; {hint}")


def _named(name: str, prefix: str, known: Iterable[str]) -> str | None:
    return next((form for form in (name, name.removeprefix(prefix)) if form in known), None)
