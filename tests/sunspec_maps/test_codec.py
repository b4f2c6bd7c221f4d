import pytest
from hypothesis import given
from hypothesis import strategies as st
from sunspec2.device import Model as TheirModel

from sunspec_maps.codec import Block, EncodingError
from sunspec_maps.models import CURVE_MODELS, KNOWN_MODELS, model

FIXED_MODELS = sorted(KNOWN_MODELS - {*CURVE_MODELS, 714})


@pytest.mark.parametrize("model_id", FIXED_MODELS)
def test_every_point_lies_where_pysunspec2_puts_it(model_id):
    theirs = TheirModel(model_id)

    offsets = {name: point.offset for name, point in theirs.points.items()}

    assert offsets == {name: model(model_id).points[name].offset for name in offsets}
    assert model(model_id).size == len(theirs.get_mb()) // 2


@pytest.mark.parametrize("model_id", FIXED_MODELS)
def test_a_blank_block_implements_nothing(model_id):
    blank = Block.blank(model_id)

    assert [name for name in blank.model.points if blank.value(name) is not None] == ["ID", "L"]


@pytest.mark.parametrize(
    ("model_id", "values", "name", "registers"),
    [
        (101, {"V_SF": -1, "PhVphA": 240.5}, "PhVphA", [2405]),
        (101, {"V_SF": -1}, "V_SF", [0xFFFF]),
        (101, {"VAr_SF": 1, "VAr": -20}, "VAr", [0xFFFE]),
        (111, {"W": 1.0}, "W", [0x3F80, 0]),
        (704, {"VarSet_SF": 0, "VarSet": -70000}, "VarSet", [0xFFFE, 0xEE90]),
        (704, {"VarSetRvrtTms": 60}, "VarSetRvrtTms", [0, 60]),
    ],
)
def test_values_go_both_ways(model_id, values, name, registers):
    block = Block.blank(model_id)

    block.set(**values)

    assert block.raw(name) == registers
    assert block.value(name) == values[name]


@pytest.mark.parametrize("factor", [0x8000, 11, 0x10000 - 11])
def test_a_value_with_no_valid_scale_factor_is_no_value(factor):
    block = Block.blank(101)
    block.set(W_SF=0, W=100)

    block.registers[block.model.points["W_SF"].offset] = factor

    assert block.value("W") is None


@given(st.floats(), st.integers(-10, 10), st.sampled_from(["W", "PhVphA"]))
def test_a_value_is_stored_to_within_a_step_or_refused(value, factor, name):
    block = Block.blank(101)
    block.set(W_SF=factor, V_SF=factor)
    try:
        block.set(**{name: value})
    except EncodingError:
        assert not 0 <= value <= 32767 * 10.0**factor
    else:
        assert block.value(name) == pytest.approx(value, abs=0.501 * 10.0**factor)


@pytest.mark.parametrize("model_id", [101, 102, 103, 111, 112, 113])
def test_states_have_the_same_names_in_every_inverter_model(model_id):
    block = Block.blank(model_id)

    block.set(St=2)

    assert block.symbol("St") == "SLEEPING"
