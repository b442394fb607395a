"""Offsets that know which incarnation of a collection they belong to."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

UNSURE = "?"
"""Ends the name of an incarnation that may have been replaced by the time of a write."""


def advance(offsets: dict[int, int], to: Mapping[int, int]) -> None:
    for partition, next in to.items():
        offsets[int(partition)] = max(offsets.get(int(partition), 0), next)


def joined(lists: Iterable[str]) -> str:
    """Return the union of lists of incarnations, which have commas between their names."""
    return ",".join(sorted({name for names in lists for name in names.split(",") if name}))


class Offsets(dict[int, int]):
    """Partition → next offset, as writes and reads return it. Pass it as `after`.

    `incarnations` says, by collection, which one of that name the offsets belong to, so a read is
    never answered from one that was dropped. It goes through `copy`, `update`, `|` and pickle.
    Any other copy, or JSON, is plain offsets.
    """

    def __init__(self, offsets: Any = (), incarnations: Mapping[str, str] | None = None) -> None:
        super().__init__(offsets)
        self.incarnations: dict[str, str] = dict(incarnations or incarnations_of(offsets))

    def copy(self) -> "Offsets":
        return Offsets(self)

    __copy__ = copy

    def update(self, other: Any = (), /, **more: int) -> None:
        if not self:  # it may have been cleared, to be used again
            self.incarnations.clear()
        for collection, names in incarnations_of(other).items():
            self.incarnations[collection] = joined([self.incarnations.get(collection, ""), names])
        super().update(other, **more)

    def __ior__(self, other: Any) -> Self:  # type: ignore[override]
        self.update(other)
        return self

    def __or__(self, other: Any) -> "Offsets":  # type: ignore[override]
        return self.copy().__ior__(other)

    def __ror__(self, other: Any) -> "Offsets":  # type: ignore[override]
        return Offsets(other).__ior__(self)


class Deleted(Offsets):
    """The receipt of a delete by filter. `rows` counts those that it listed for deletion."""

    rows = 0


def incarnations_of(offsets: object) -> dict[str, str]:
    return offsets.incarnations if isinstance(offsets, Offsets) else {}


class Writes(dict[str, dict[int, int]]):
    """The offsets of a client's own writes, by the incarnation that they went to.

    An entry is replaced and never changed, so a read can tell whether it is the one that it sent.
    """

    def add(self, incarnation: str, offsets: Mapping[int, int]) -> None:
        self[incarnation] = dict(self.get(incarnation, {}))
        advance(self[incarnation], offsets)

    def to(self, incarnation: str) -> dict[str, dict[int, int]]:
        """Return the entries that name an incarnation, surely or not."""
        return {name: self[name] for name in self if name.removesuffix(UNSURE) == incarnation}

    def forget(self, sent: Mapping[str, dict[int, int]]) -> None:
        for name, offsets in sent.items():
            if self.get(name) is offsets:
                del self[name]

    def found_in(self, incarnation: str, sent: Mapping[str, dict[int, int]]) -> None:
        """Note that an incarnation has answered a read that waited for these writes."""
        doubted = {name: offsets for name, offsets in sent.items() if name != incarnation}
        self.forget(doubted)
        for offsets in doubted.values():
            self.add(incarnation, offsets)


def reused(offsets: Mapping[int, int], before: Mapping[int, int]) -> bool:
    """Report whether a write was given an offset for the second time, as only a new topic does."""
    return any(next <= before.get(partition, 0) for partition, next in offsets.items())
