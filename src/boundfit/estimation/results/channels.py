"""Results about one output, which hold a result for each output if the model has several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

from boundfit.estimation.results.base import Result


@dataclass(frozen=True, kw_only=True)
class ByOutput(Result):
    """With several outputs, `result["y2"]` is the result for one, and `channels` has them all.

    The other fields are then those of the first channel, but `status`, `notes` and any `gap` cover all.
    """

    channels: tuple[Any, ...] = ()  # each subclass narrows this to its own type, by which it is loaded
    output: str

    @property
    def channel(self) -> tuple[str, ...]:
        """The name of the output, and then that of any input."""
        return (self.output,)

    @property
    def each(self) -> tuple[Self, ...]:
        """The result for each channel, also if there is only one."""
        return self.channels or (self,)

    def __getitem__(self, names: str | tuple[str, ...]) -> Self:
        """The one channel that has these names, or that starts with them."""
        key = names if isinstance(names, tuple) else (names,)
        if len(found := [each for each in self.each if each.channel[: len(key)] == key]) != 1:
            known = ", ".join(f"[{', '.join(map(repr, each.channel))}]" for each in self.each)
            raise KeyError(f"choose one of {known}")
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        further = {"channels": [each.to_dict() for each in self.channels]} if self.channels else {}
        return super().to_dict() | further

    def to_frame(self) -> Any:
        """The main table as a pandas data frame. With several channels, columns such as `y2_lower` follow."""
        frame = super().to_frame()
        for each in self.channels:
            frame = frame.join(each.to_frame().add_prefix("_".join([*each.channel, ""])))
        return frame
