"""Wang, Zhao, Ju, Xu and Wang on the 33 and 69-bus feeders.

`docs/research/papers/wang.md` gives the set-up.
"""

from hil_rig.papers.cases import Case
from hil_rig.papers.wang.convergence import admm, consensus, lossy_links
from hil_rig.papers.wang.days import (
    day_on_33_buses,
    day_on_69_buses,
    own_law,
    whole_day_on_69_buses,
)
from hil_rig.papers.wang.hours import hour_on_33_buses, hour_on_69_buses, hours_at_full_rate

CASES = (
    Case(consensus),
    Case(admm),
    Case(lossy_links),
    Case(day_on_33_buses),
    Case(hour_on_33_buses),
    Case(day_on_69_buses),
    Case(hour_on_69_buses),
    Case(whole_day_on_69_buses, long=True),
    Case(hours_at_full_rate, long=True),
    Case(own_law, own_law=True),
)
