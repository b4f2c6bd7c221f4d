"""How to reach the broker and log in, for a site or the operator. Secrets stay in their files."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from edge_controller.base.address import BrokerUrl, parse_broker_url
from edge_controller.base.settings import RelativePath, Table


class BrokerSettings(Table):
    url: Annotated[BrokerUrl, PlainValidator(parse_broker_url)] = Field(
        description='the broker, such as "mqtts://broker.example:8883" or "mqtt://127.0.0.1:1883"'
    )
    username: str | None = Field(
        None, pattern=r"^[^\x00-\x1f:]{1,128}$", description="the name to log in with"
    )
    password_file: RelativePath | None = Field(None, description="a file that holds the password")
    ca_file: RelativePath | None = Field(
        None, description="a PEM file with the certificate that signed the broker's"
    )
    cert_file: RelativePath | None = Field(None, description="a PEM file with our certificate")
    key_file: RelativePath | None = Field(None, description="a PEM file with its private key")

    @property
    def secret_files(self) -> list[Path]:
        return [path for path in (self.password_file, self.key_file) if path]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("give both of cert_file and key_file, or neither.")
        if (self.ca_file or self.cert_file) and not self.url.tls:
            raise ValueError("certificates are named, but the url has no TLS. Write mqtts://.")
        return self
