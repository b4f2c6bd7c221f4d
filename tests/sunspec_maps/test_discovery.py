"""Arbitrary registers give a result or a clear error, in a bounded number of reads."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_controller.cli import scan_report
from edge_controller.drivers.sunspec.scanned import completed
from sim_plant.modbus.protocol import RefusalError
from sunspec_maps import dump
from sunspec_maps.codec import EncodingError
from sunspec_maps.controls import controls
from sunspec_maps.discovery import BASES, NotSunSpecError, walk
from sunspec_maps.models import KNOWN_MODELS, model
from sunspec_maps.vendors import GENERIC
from tests.support.devices import Recorded, block, common, inverter, registers_of, serve_reads

TELLING_WORDS = [0, 0, 1, 1, 2, 100, 2400, 0x7FC0, 0x7F80, 0x8000, 0xFFFE, 0xFFFF]


@st.composite
def models(draw):
    model_id = draw(st.sampled_from(sorted(KNOWN_MODELS)) | st.integers(0, 0xFFFF))
    size = model(model_id).size - 2 if model_id in KNOWN_MODELS else 4
    length = draw(st.just(size) | st.just(size) | st.integers(0, 0xFFFF) | st.integers(0, size))
    chance = random.Random(draw(st.integers()))
    words = [*TELLING_WORDS, chance.randrange(0x10000)]
    return [model_id, length, *chance.choices(words, k=min(length, 200))]


@given(
    st.lists(models(), max_size=8), st.sampled_from(BASES), st.sets(st.integers(0, 600), max_size=3)
)
def test_any_chain_is_described_or_refused(chain, base, holes):
    registers = registers_of(*chain, base=base)
    device = Recorded({at: word for at, word in registers.items() if at - base not in holes})

    try:
        found = serve_reads(walk(), device)
    except NotSunSpecError as error:
        assert "SunSpec marker" in str(error)
        return

    serve_reads(dump.read_map(found), device)
    assert all(1 <= count <= 125 and at + count <= 0x10000 for at, count in device.reads)
    assert len(device.reads) < 3000
    for described in found.devices:
        assert scan_report.as_text(scan_report.Found(1, found, described))
        report = scan_report.as_json(scan_report.Found(1, found, described))
        assert all(math.isfinite(v) for v in [*report["voltage_v"], report["p_w"] or 0])
        for channel in controls(described, completed(described.nameplate()), GENERIC).channels:
            try:
                points = [*channel.settings(60, None).items()]
                points += channel.command(channel.raw_for(0), enabled=False, may_lapse=True)
                writes = [channel.write(*point) for point in points]
            except EncodingError:
                continue
            start, end = channel.block.address, len(channel.block.registers)
            assert all(2 <= write.address - start < end for write in writes + channel.clear())


def test_a_chain_without_end_is_cut_off():
    class Endless(Recorded):
        def read(self, address, count):
            return super().read(address, count) if address == 40000 else [64001, 0]

    assert len(serve_reads(walk(), Endless(registers_of())).devices[0].model_ids) == 250


def test_unreadable_points_cost_only_themselves():
    controls_block = block(123, WMaxLimPct_SF=0, WMaxLimPct=55, Conn=1)

    class Picky(Recorded):
        def read(self, address, count):
            if address <= controls_block.address_of("Conn") < address + count:
                raise RefusalError(2)
            return super().read(address, count)

    device = Picky(registers_of(common(), inverter(), controls_block))

    found = serve_reads(walk(), device).devices[0].blocks[123]

    assert (found.value("WMaxLimPct"), found.value("Conn")) == (55, None)


@pytest.mark.parametrize(
    ("document", "key"),
    [
        ([], "registers"),
        ({"registers": {}}, "registers"),
        ({"registers": {"0": [65536]}}, "registers"),
        ({"registers": {"0": [-1]}}, "registers"),
        ({"registers": {"x": [1]}}, "registers"),
        ({"registers": {"65535": [1, 2]}}, "registers"),
        ({"registers": {"0": [1]}, "unit_id": "1"}, "unit_id"),
    ],
)
def test_a_bad_dump_is_refused_by_its_key(document, key):
    with pytest.raises(ValueError, match=key):
        dump.from_document(document)
