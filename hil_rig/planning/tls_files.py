"""The folder's certificates: made, renewed, replaced and withdrawn only when asked."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from functools import cached_property

from cryptography import x509

from edge_controller.base.errors import InputError
from edge_controller.fleet.operator_file import USERNAME
from hil_rig.planning.certificates import Authority, hosts_of, is_from, listed_in, parsed
from hil_rig.planning.folder import Folder
from hil_rig.planning.logins import SECRET, stem_of
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Record

BROKER, AUTHORITY = "@broker", "@authority"  # for --rotate; no site can have such a name
REVOCATIONS = "broker/revoked.crl"
_COPIES = ("operator/ca.crt", "ca.crt", "broker/ca.crt")
_KEY = "operator/ca.key"
_DUE = timedelta(days=365)  # time enough to reach every gateway, and before their alarm


class TlsFiles:
    def __init__(
        self, folder: Folder, record: Record, rotate: Collection[str], renew: bool, outcome: Outcome
    ) -> None:
        self._folder, self._record, self._outcome = folder, record, outcome
        self._rotate, self._renew, self._anew = rotate, renew, AUTHORITY in rotate
        self._source = next(filter(folder.read, _COPIES), _COPIES[0])

    def write_authority(self) -> None:
        folder = self._folder
        if self._anew or not folder.read(self._source):
            if folder.read(_KEY) and not self._anew:
                raise InputError(
                    f"{folder.shown / self._source} is missing. Put it back: each gateway has it."
                )
            authority = Authority()
            folder.write(_KEY, authority.key, SECRET)
            folder.write(self._source, authority.certificate)
        self._keep_alive(self._source, "the authority")
        for copy in _COPIES:
            if self._source in folder.changes or not folder.read(copy):
                folder.write(copy, folder.read(self._source) or b"")

    def write_broker(self, host: str, moved: bool) -> None:
        """After a move it keeps its old names, for the gateways that still use them."""
        asked = BROKER in self._rotate or self._anew
        old = None if asked else self._read("broker/broker.crt")
        if old and not (moved and host not in hosts_of(old)):
            self._keep_alive("broker/broker.crt", "the broker")
        else:
            hosts = dict.fromkeys([host, *(hosts_of(old) if old else ())])
            self._write("broker/broker", self._authority.for_server(*hosts))

    def write_clients(
        self, names: Collection[str], known: Collection[str], revoked: Collection[str]
    ) -> None:
        """One that is `known` to the broker gets no new certificate for having lost its file."""
        for name in revoked:
            self._withdraw(name)
            self._folder.remove(f"{stem_of(name)}.crt")
            self._folder.remove(f"{stem_of(name)}.key")
        for name in names:
            file = f"{stem_of(name)}.crt"
            if name in self._rotate and not self._withdraw(name) and not self._anew:
                raise InputError(
                    f"{self._folder.shown / file} is missing, so its number is not known, and it "
                    "cannot be withdrawn. Put it back, or use --revoke."
                )
            if name in self._rotate or self._anew or not (name in known or self._read(file)):
                self._write(stem_of(name), self._authority.for_client(name))
            self._note_serial(name)
            self._keep_alive(file, "the operator" if name == USERNAME else name)
            self._note_serial(name)
        listed = listed_in(self._folder.text(REVOCATIONS))
        withdrawn = self._record.withdrawn = sorted({*self._record.withdrawn, *(listed or ())})
        if listed != set(withdrawn) or _KEY in self._folder.changes:
            self._folder.write(REVOCATIONS, self._authority.revocation_list(withdrawn))

    @cached_property
    def _authority(self) -> Authority:
        """Its key is needed only to sign, so it can be kept elsewhere in between."""
        try:
            return Authority((self._folder.text(self._source), self._folder.text(_KEY)))
        except (ValueError, TypeError):
            raise InputError(
                f"{self._folder.shown / _KEY} is missing, has a passphrase, or is not the key of "
                f"{self._source}, and this change must be signed. Put it back. If it is lost, "
                f"--rotate {AUTHORITY} makes a new authority, and every gateway needs a new bundle."
            ) from None

    def _read(self, file: str) -> x509.Certificate | None:
        try:
            return parsed(text) if (text := self._folder.text(file)) else None
        except ValueError:
            raise InputError(
                f"{self._folder.shown / file} is not a certificate in PEM. Put it back from a "
                "backup, or delete it and use --rotate."
            ) from None

    def _write(self, stem: str, pair: tuple[str, str]) -> None:
        self._folder.write(f"{stem}.crt", pair[0])
        self._folder.write(f"{stem}.key", pair[1], SECRET)

    def _keep_alive(self, file: str, whose: str) -> None:
        found = self._read(file)
        if not found or (ends := found.not_valid_after_utc) > datetime.now(UTC) + _DUE:
            return
        authority = self._read(self._source)
        if not authority or not is_from(found, authority):
            text = f"A certificate from another authority ends on {ends:%Y-%m-%d}. Renew it there"
        elif self._renew:
            self._folder.write(file, self._authority.renewed(self._folder.text(file)))
            text = "Renewed, for the same key"
        else:
            text = f"Certificates end on {ends:%Y-%m-%d}. Run hil-rig plan --update --renew"
        self._outcome.note(text, whose)

    def _note_serial(self, name: str) -> None:
        if found := self._read(f"{stem_of(name)}.crt"):
            serials = self._record.serials.setdefault(name, [])
            serials += {found.serial_number}.difference(serials)

    def _withdraw(self, name: str) -> bool:
        """Those from before a renewal too, since a stolen gateway may hold any of them."""
        self._note_serial(name)
        serials = self._record.serials.pop(name, [])
        self._record.withdrawn += serials
        return bool(serials)
