"""A small certificate authority for one pilot."""

import ipaddress
import re
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LASTS = timedelta(days=5 * 365)
# A gateway with no battery in its clock starts in the past, and must still be able to connect.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_NAME = "Voltwarden pilot authority"
_OTHER_USES = (
    *("content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("encipher_only", "decipher_only"),
)


class Authority:
    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        uses = dict.fromkeys(_OTHER_USES, False)
        draft = self._draft(_NAME, self._key).add_extension(x509.BasicConstraints(True, 0), True)
        usage = x509.KeyUsage(digital_signature=True, key_cert_sign=True, crl_sign=True, **uses)
        self.certificate, self.key = self._signed(draft.add_extension(usage, True), self._key)

    def for_server(self, host: str) -> tuple[str, str]:
        """A certificate and its key, in PEM."""
        is_address = ":" in host or re.fullmatch(r"[\d.]+", host)
        name = x509.IPAddress(ipaddress.ip_address(host)) if is_address else x509.DNSName(host)
        names = x509.SubjectAlternativeName([name])
        return self._issue(
            "broker", x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), names
        )

    def for_client(self, name: str) -> tuple[str, str]:
        return self._issue(name, x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]))

    def _issue(self, name: str, *extensions: x509.ExtensionType) -> tuple[str, str]:
        key = ec.generate_private_key(ec.SECP256R1())
        draft = self._draft(name, key)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        for extension in (x509.BasicConstraints(False, None), issuer, *extensions):
            draft = draft.add_extension(extension, critical=False)
        return self._signed(draft, key)

    def _draft(self, name: str, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
        return x509.CertificateBuilder(
            issuer_name=_named(_NAME),
            subject_name=_named(name),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=_VALID_FROM.replace(tzinfo=None),
            not_valid_after=(datetime.now(UTC) + _LASTS).replace(tzinfo=None),
        ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)

    def _signed(
        self, draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey
    ) -> tuple[str, str]:
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        return (
            draft.sign(self._key, hashes.SHA256()).public_bytes(pem).decode(),
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain).decode(),
        )


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
