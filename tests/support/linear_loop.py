"""A field law on the linear model of `docs/research/stability.md`, with no limit to help it."""

import math
from collections import deque

from edge_controller.api import Inputs, Parameters
from edge_controller.control.signals import IDLE
from edge_controller.laws import FIELD_LAWS

AUTHORITY_PU = 0.1


def settles(law, ratio, period_s, lag_s, dead_time_s, refresh_s=0.0):
    """On a feeder that is `ratio` times as weak as planned, from a small and a large step.

    It is the worst case: the whole group moves as one, and under `neighbour` all of the help
    comes from peers of the highest weight, a message later.
    """
    response_s = dead_time_s + lag_s * math.log(10) + refresh_s
    parameters = Parameters(
        target_low_pu=0.5,
        target_high_pu=1.047,
        period_s=period_s,
        response_s=response_s,
        refresh_s=refresh_s,
        lowest_cap_pu=1.0,
        lowest_peer_cap_pu=1.0,
        var_authority_pu=AUTHORITY_PU,
        weights={},
    )
    kept = math.exp(-period_s / lag_s) if lag_s else 0.0
    cycles = round(150 * (max(response_s, period_s) / period_s + 2))
    for needed_share in (0.2, 0.7):
        asker, helper = (FIELD_LAWS[law](parameters, IDLE) for _ in range(2))
        waiting = deque([0.0] * round(dead_time_s / period_s))
        share, heard, record_pu = 0.0, {}, []
        for cycle in range(cycles):
            if cycle % max(round(refresh_s / period_s), 1) == 0:
                v_pu = parameters.target_high_pu + ratio * AUTHORITY_PU * (needed_share + share)
            command = asking = asker.step(Inputs(v_low_pu=v_pu, v_high_pu=v_pu, p_pu=1.0))
            if law == "neighbour":
                command = helper.step(Inputs(v_low_pu=1.0, v_high_pu=1.0, p_pu=1.0, requests=heard))
                heard = {"asker": asking.request}
            waiting.append(command.var_share)
            share = kept * share + (1 - kept) * waiting.popleft()
            record_pu.append(v_pu)
        last_pu = record_pu[-cycles // 5 :]
        if max(last_pu) - min(last_pu) > 0.001 or max(last_pu) > parameters.target_high_pu + 0.001:
            return False
    return True
