"""What a fit has to say, gathered along the way."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Remarks:
    """Lines for the summary. The `warnings` are also raised as `FitWarning`."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
