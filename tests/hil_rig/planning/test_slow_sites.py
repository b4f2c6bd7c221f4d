"""Plans for a street with inverters on a write budget."""

from hil_rig.benches.memory import documents_for
from tests.support.files import ROOT, make_plant, write_scenario
from tests.support.plans import Plans

SLOW = {"vendor": "huawei", "max_writes_per_day": 50, "cap_discharge": True}
HABITS = ("max_writes_per_day", "refresh_s", "cap_discharge", "command_sign", "map")


def habits(plans, name):
    (table,) = plans.site(name)["inverter"]
    return {key: table[key] for key in HABITS if key in table}


def test_the_inventory_gives_a_real_inverter_its_budget_and_map_and_the_scenario_does_not(tmp_path):
    plans = Plans(tmp_path, inverter=SLOW)
    own = (ROOT / "sunspec_maps/makers/sungrow.toml").read_bytes()
    (tmp_path / "Mine.toml").write_bytes(own)
    plans.inventory.write_text(
        "name,url,nominal_v,Max writes per day,refresh_s,cap_discharge,command_sign,map\n"
        "h1,tcp://10.0.0.9,230,20,7 s,yes,-1,Mine.toml\nh2,tcp://10.0.0.9,230\n"
    )

    plans.first("--inventory", plans.inventory, "--mode=control", rows=None)

    assert habits(plans, "h1") == dict(
        zip(HABITS, (20, 7, True, -1, "maps/Mine.toml"), strict=True)
    )
    assert habits(plans, "h2") == {}
    assert plans.bundle("h1")["maps/Mine.toml"] == own
    assert "Nothing has changed" in plans.again()


def test_an_update_keeps_what_was_given_by_hand(tmp_path):
    plans = Plans(tmp_path, inverter=SLOW)
    plans.first("--mode=control", rows=None)
    planned = habits(plans, "h1")
    plans.edit("h1.toml", "max_writes_per_day = 50", "max_writes_per_day = 20")
    plans.edit("h1.toml", "command_sign = 1", "command_sign = -1")
    plans.edit("h2.toml", "tcp://127.0.0.1", "tcp://10.0.0.9")  # so it is real

    write_scenario(tmp_path, houses=3, inverter=SLOW | {"max_writes_per_day": 500})
    plans.again()

    assert habits(plans, "h1") == planned | {"max_writes_per_day": 20, "command_sign": -1}
    assert habits(plans, "h2") == planned
    assert habits(plans, "h3") == planned | {"max_writes_per_day": 500}


def test_a_fast_helper_does_not_wait_for_a_slow_one(tmp_path):
    def weights(**inverter):
        plant = make_plant(tmp_path, houses=4, inverter=inverter)
        return plant, [site["plan"]["weights"] for site in documents_for(plant, "neighbour")]

    plant, mixed = weights(vendor={"huawei": 0.75}, max_writes_per_day=50)
    (fast,) = (k for k, vendor in enumerate(plant.vendors) if not vendor.flash)

    assert set(mixed[fast].values()) == {1.0}
    assert min(weights()[1][fast].values()) < 1
