"""What the numbers in a scan's labels, regions and atlas stand for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self


class Region(NamedTuple):
    """One of the user's outlines, or one parcel of an atlas."""

    name: str  # empty if it has none
    # The numbers in the array `regions` that make up this region. Where outlines overlap, the
    # overlap has its own number. For a parcel this is empty, since parcels lie in `atlas`.
    parts: tuple[int, ...]
    file: int  # which of the given files it came from, counting the atlas last
    given: int  # its number in that file


@dataclass(frozen=True)
class Legend:
    """The names of a scan's labels, and its regions, each by its number."""

    labels: Mapping[int, str] = field(default_factory=dict)  # their names
    regions: Mapping[int, Region] = field(default_factory=dict)

    def anonymous(self) -> Self:
        """Return a copy without names, since names may come from the names of files."""
        regions = {number: each._replace(name="") for number, each in self.regions.items()}
        return replace(self, labels={}, regions=regions)

    def stored(self) -> dict[str, Any]:
        """Convert the legend to a dictionary that can be stored as JSON."""
        regions = {number: each._asdict() for number, each in self.regions.items()}
        return {"labels": dict(self.labels), "regions": regions}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a legend from the dictionary of `stored`, whose keys JSON turned into text."""
        labels = {int(number): name for number, name in stored.get("labels", {}).items()}
        regions = {
            int(number): Region(**each | {"parts": tuple(each["parts"])})
            for number, each in stored.get("regions", {}).items()
        }
        return cls(labels, regions)
