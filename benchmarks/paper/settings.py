"""What the command passes to a part."""

import dataclasses
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class Settings:
    """The command's options.

    Attributes:
        replications: Independent repeats of the experiment.
        figures: A folder to draw the part's figures in.
        resume: A file that keeps Table 2's finished replications.
    """

    replications: int
    figures: Path | None = None
    resume: Path | None = None
