"""Whatever comes in, no command leaves the device's limits."""

import math

from hypothesis import given
from hypothesis import strategies as st

from edge_controller.control.signals import Rating, Reading, State
from edge_controller.peers import messages
from edge_controller.peers.messages import Message
from edge_controller.site.file import SiteFile
from tests.support.site import OneSite

anything = st.none() | st.floats()
ratings = st.builds(
    Rating,
    w_max=st.floats(10, 1e7),
    va_max=st.floats(10, 1e7),
    var_inject_max=st.floats(0, 1e7),
    var_absorb_max=st.floats(0, 1e7),
    lowest_cap_pu=st.sampled_from([0.0, 0.1, 1.0]),
)
sane = st.fixed_dictionaries(
    {
        "voltages_pu": st.lists(st.floats(0.85, 1.2), min_size=1, max_size=3).map(tuple),
        "p_w": st.floats(-0.1, 1.2),
        "q_var": st.none() | st.floats(-1, 1),
    }
)
wild = st.fixed_dictionaries(
    {
        "voltages_pu": st.lists(anything | st.floats(0.9, 1.1), max_size=3).map(tuple),
        "p_w": anything,
        "q_var": anything,
        "frequency_hz": anything,
        "state": st.sampled_from(State),
    }
)
peer_messages = st.builds(
    Message,
    version=st.just(1),
    site=st.sampled_from(["a", "b", "me"]),
    period_s=st.floats(0.02, 60),
    shadow=st.booleans(),
    absorb=st.floats(0, 3),
    inject=st.floats(0, 1),
    curtail_pu=st.floats(0, 1),
)
controls = st.fixed_dictionaries(
    {
        "law": st.sampled_from(["local", "neighbour"]),
        "period_s": st.sampled_from([0.02, 1.0, 60.0]),
        "max_var_pu": st.floats(0, 0.6),
        "max_curtail_pu": st.floats(0, 1),
        "v_min_pu": st.sampled_from([0.9, 1.034]),
    }
)
spells = st.tuples(sane | sane | wild | st.none(), st.none() | peer_messages, st.integers(1, 25))


@given(controls, st.floats(0, 300), ratings, st.lists(spells, max_size=12))
def test_no_command_leaves_the_limits(control, response_s, rating, history):
    inverter = {"name": "x", "url": "tcp://x", "nominal_v": 240, "response_s": response_s}
    site = SiteFile.model_validate(
        {
            "control": control | {"mode": "control"},
            "inverter": [inverter],
            "site": {"name": "me"},
            "peers": {"url": "mqtt://x", "group": "g"},
        }
    )
    one, now_s = OneSite(site), 0.0
    allowed_var = control["max_var_pu"] * rating.va_max
    lowest_w = max(rating.lowest_cap_pu, 1 - control["max_curtail_pu"]) * rating.w_max

    for values, message, cycles in history:
        for _ in range(cycles):
            now_s += control["period_s"]
            if message and one.running.inbox.boxes:
                one.running.inbox.boxes[0].hear(message, now_s)
            reading = values and Reading(
                taken_at_s=now_s,
                rating=rating,
                energy_wh=now_s,
                **values | {k: values[k] and values[k] * rating.va_max for k in ("p_w", "q_var")},
            )

            set_point = one.cycle(reading)

            q_var, cap_w = set_point.q_var, set_point.cap_w
            assert q_var is None or -rating.var_absorb_max <= q_var <= rating.var_inject_max
            assert q_var is None or abs(q_var) <= allowed_var
            assert cap_w is None or lowest_w <= cap_w <= rating.w_max
            assert -1 <= one.decision.var_share <= 1
            assert not one.running.site.laws.failures
            for said in one.messages:
                assert messages.parse(said.model_dump_json().encode(), type(said))


@given(st.binary(max_size=200), peer_messages, st.integers(0, 150))
def test_any_payload_is_a_message_within_bounds_or_nothing(noise, message, at):
    valid = message.model_dump_json().encode()

    for payload in (noise, valid[:at] + noise[:3] + valid[at:]):
        parsed = messages.parse(payload, Message)
        assert parsed is None or (math.isfinite(parsed.absorb) and 0 <= parsed.curtail_pu <= 1)
    assert messages.parse(valid, Message) == message
