"""The settings that, with the weights, define a model."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, model_validator


class Architecture(BaseModel):
    """With --init, omitted fields keep their values, and `model`, `network` and `widths` are fixed.

    With other `stages`, each network starts from the nearest trained one. Another `revision` above
    1 converts the weights, and so does a cone beam's scanner.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # 1 has two networks and takes all noise for white. 2 has a network for each stage, which
    # recalls the features of the one before and is told more about the scan.
    # 3 has the same networks, and a noise estimate that finds a weak correlation too.
    # 4 takes weights for its rays, puts back detail, and is not misled by metal or thin objects.
    revision: Literal[1, 2, 3, 4] = 4
    # The stages: the paper's, one filtered step each, or those of a file given as --network.
    # The last two take only `end-to-end` phases with the loss `psnr`.
    model: Literal["ihqsp", "filtered", "own"] = "ihqsp"
    network: Literal["unet", "dncnn"] = "unet"
    widths: tuple[PositiveInt, ...] = Field(default=(16, 32, 48, 64), min_length=1, max_length=16)
    stages: int = Field(default=6, ge=1, le=64)
    cg_iterations: int = Field(default=7, ge=1, le=100)
    p: float = Field(default=0.7, gt=0, le=1)
    alpha: float = Field(default=0.3, ge=0, lt=1)
    beta: float = Field(default=0.1, ge=0, lt=0.618)
    # The last prox sees ū + last_lead · Net(ū). At the paper's 0, the last solve pulls the image
    # back to what it was before the last network ran.
    last_lead: float = Field(default=0, ge=0, le=1)
    # A model for a cone beam sees the neighbouring slices. It recalls no features, which would
    # take seven times the volume's memory.
    cone: bool = False

    @model_validator(mode="after")
    def _check_widths(self) -> Self:
        if self.network == "unet" and len(self.widths) > 4:
            raise ValueError("a unet has at most 4 widths")
        if self.network == "dncnn" and self.widths[0] != self.widths[-1]:
            raise ValueError("a dncnn's first and last widths must be equal")
        if self.model != "ihqsp" and self.revision < 4:
            raise ValueError(f"the model {self.model} needs revision 4")
        if self.cone and self.revision == 1:
            raise ValueError("a cone beam needs revision 2 or later")
        return self
