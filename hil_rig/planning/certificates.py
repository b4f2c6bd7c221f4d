"""A small certificate authority for one pilot. Certificates and keys go in and out as PEM."""

import ipaddress
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

LASTS = timedelta(days=5 * 365)
AUTHORITY_LASTS = timedelta(days=20 * 365)  # to renew it means a new file on every gateway
# A gateway with no battery in its clock starts in the past, and must still be able to connect.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
# With a revocation list that is out of date, the broker would refuse every certificate.
_NEVER = datetime(9999, 12, 31, tzinfo=UTC)
_NAME = "Voltwarden pilot authority"
_PEM = serialization.Encoding.PEM
_OTHER_USES = (
    *("content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("encipher_only", "decipher_only"),
)


class Authority:
    def __init__(self, saved: tuple[str, str] | None = None) -> None:
        """A new one, or that of a certificate and its key. Raises ValueError for no pair."""
        if saved:
            self.certificate, self.key = saved
            key = serialization.load_pem_private_key(self.key.encode(), None)
            if not isinstance(key, ec.EllipticCurvePrivateKey):
                raise ValueError("not our kind of key")
            if key.public_key() != parsed(self.certificate).public_key():
                raise ValueError("not a pair")
            self._key = key
            return
        self._key = ec.generate_private_key(ec.SECP256R1())
        uses = dict.fromkeys(_OTHER_USES, False)
        usage = x509.KeyUsage(digital_signature=True, key_cert_sign=True, crl_sign=True, **uses)
        draft = _draft(_named(_NAME), self._key.public_key(), AUTHORITY_LASTS)
        draft = draft.add_extension(x509.BasicConstraints(True, 0), True).add_extension(usage, True)
        self.certificate, self.key = self._signed(draft), _key_text(self._key)

    def for_server(self, *hosts: str) -> tuple[str, str]:
        """A certificate and its key."""
        names = x509.SubjectAlternativeName(map(_host_name, hosts))
        return self._issue(
            "broker", x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), names
        )

    def for_client(self, name: str) -> tuple[str, str]:
        return self._issue(name, x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]))

    def renewed(self, certificate: str) -> str:
        """For the same key, so that the old one and the new one both work for a while."""
        old = parsed(certificate)
        lasts = AUTHORITY_LASTS if old.subject == old.issuer else LASTS
        draft = _draft(old.subject, old.public_key(), lasts)
        for extension in old.extensions:
            if not isinstance(extension.value, x509.SubjectKeyIdentifier):
                draft = draft.add_extension(extension.value, extension.critical)
        return self._signed(draft)

    def revocation_list(self, serials: Iterable[int]) -> str:
        since, until = _VALID_FROM.replace(tzinfo=None), _NEVER.replace(tzinfo=None)
        revoked = [x509.RevokedCertificateBuilder(n, since).build() for n in serials]
        draft = x509.CertificateRevocationListBuilder(
            _named(_NAME), since, until, revoked_certificates=revoked
        )
        return draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM).decode()

    def _issue(self, name: str, *extensions: x509.ExtensionType) -> tuple[str, str]:
        key = ec.generate_private_key(ec.SECP256R1())
        draft = _draft(_named(name), key.public_key(), LASTS)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        for extension in (x509.BasicConstraints(False, None), issuer, *extensions):
            draft = draft.add_extension(extension, critical=False)
        return self._signed(draft), _key_text(key)

    def _signed(self, draft: x509.CertificateBuilder) -> str:
        return draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM).decode()


def parsed(certificate: str) -> x509.Certificate:
    """Raises ValueError."""
    return x509.load_pem_x509_certificate(certificate.encode(errors="replace"))


def is_from(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def hosts_of(certificate: x509.Certificate) -> list[str]:
    values = (extension.value for extension in certificate.extensions)
    return [str(n.value) for v in values if isinstance(v, x509.SubjectAlternativeName) for n in v]


def listed_in(revocation_list: str) -> set[int] | None:
    """None if it is no such list."""
    try:
        found = x509.load_pem_x509_crl(revocation_list.encode(errors="replace"))
    except ValueError:
        return None
    return {entry.serial_number for entry in found}


def _draft(
    subject: x509.Name, key: CertificatePublicKeyTypes, lasts: timedelta
) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=_named(_NAME),
        subject_name=subject,
        public_key=key,
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM.replace(tzinfo=None),
        not_valid_after=(datetime.now(UTC) + lasts).replace(tzinfo=None),
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)


def _key_text(key: ec.EllipticCurvePrivateKey) -> str:
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(_PEM, form, serialization.NoEncryption()).decode()


def _host_name(host: str) -> x509.GeneralName:
    is_address = ":" in host or re.fullmatch(r"[\d.]+", host)
    return x509.IPAddress(ipaddress.ip_address(host)) if is_address else x509.DNSName(host)


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
