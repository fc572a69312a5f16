"""What the numbers in a scan's labels, regions and atlas stand for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self


class Region(NamedTuple):
    """One of the user's outlines, or one parcel of an atlas."""

    name: str  # empty if it has none
    # The numbers in `regions` that make it up. Where outlines overlap, the overlap has a number of
    # its own. A parcel has none, since it lies in `atlas`.
    parts: tuple[int, ...]
    file: int  # which of the given files it came from, counting the atlas last
    given: int  # its number in that file


@dataclass(frozen=True)
class Legend:
    labels: Mapping[int, str] = field(default_factory=dict)  # their names
    regions: Mapping[int, Region] = field(default_factory=dict)

    def anonymous(self) -> Self:
        """Leave out the names, which may come from those of files."""
        regions = {number: each._replace(name="") for number, each in self.regions.items()}
        return replace(self, labels={}, regions=regions)

    def stored(self) -> dict[str, Any]:
        regions = {number: each._asdict() for number, each in self.regions.items()}
        return {"labels": dict(self.labels), "regions": regions}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        """Undo `stored`, after JSON has turned its numbers into text."""
        labels = {int(number): name for number, name in stored.get("labels", {}).items()}
        regions = {
            int(number): Region(**each | {"parts": tuple(each["parts"])})
            for number, each in stored.get("regions", {}).items()
        }
        return cls(labels, regions)
