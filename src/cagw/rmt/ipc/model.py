"""The bases of the messages that the daemons exchange."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class Model(BaseModel):
    """Unknown fields are ignored, so a release can add one without a new version."""

    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Versioned(Model):
    version: Literal[1] = 1
