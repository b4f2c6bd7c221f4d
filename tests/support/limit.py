"""One limit by itself, on images and decisions that a test makes up."""

from edge_controller.control.decision import Decision
from edge_controller.control.image import InverterImage, Pcc, ProcessImage
from edge_controller.control.signals import InverterSetPoint, Reading
from tests.support.site import RATING


def image_of(v_pu=1.0, p_w=8000.0, held=(None, None), now_s=0.0, reading=None, **fields):
    """Of one inverter, whose set-point in force is `held`: vars, and a cap."""
    values = {"q_var": held[0] or 0.0, "rating": RATING} | (reading or {})
    taken = Reading(taken_at_s=now_s, voltages_pu=(v_pu,), p_w=p_w, **values)
    set_point = InverterSetPoint(q_var=held[0], cap_w=held[1])
    defaults = {
        "inverters": [InverterImage("roof", taken, fresh=True, set_point=set_point)],
        "pcc": Pcc(v_pu, v_pu, p_w / RATING.w_max),
        "blind": False,
        "cap_pu": 1.0 if held[1] is None else held[1] / RATING.w_max,
    }
    return ProcessImage(now_s=now_s, **defaults | fields)


def through(limits, image, var_share=0.0, cap_pu=1.0, law="local", **fields):
    """As in a cycle. Under a pause, the law's set-point is the one that is held."""
    image.paused = any([limit.pauses_law(image) for limit in limits])  # noqa: C419
    decision = Decision(law, var_share, cap_pu, stepped=not image.paused)
    for name, value in fields.items():
        setattr(decision, name, value)
    for limit in limits:
        decision = limit.apply(decision, image)
    return decision


def pair(decision, index=0):
    return decision.set_points[index].q_var, decision.set_points[index].cap_w


def codes(limit):
    return [alarm.code for alarm in limit.alarms()]
