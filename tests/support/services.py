"""Made-up models of one service each, in the ways that people write them."""

IMPEDANCE = "r1=0.44 x1=0.27 r0=1.2 x0=0.8 c1=0 c0=0 length=0.1 units=km"


def service(transformer, *elements, source_kv=11, bases=None, wires="", phases=3):
    """The transformer joins bus s to bus x. A line goes on to bus a, and another to bus b."""
    lines = [f"New Circuit.c basekv={source_kv} pu=1.01 bus1=s mvasc3=200 mvasc1=200", transformer]
    for near, far in ("xa", "ab"):
        ends = f"bus1={near}{wires} bus2={far}{wires}"
        lines.append(f"New Line.{far} phases={phases} {ends} {IMPEDANCE}")
    lines += elements
    return "\n".join(lines + [f"Set VoltageBases=[{bases}]", "CalcVoltageBases"] * bool(bases))


def winding(kv, conn="wye", primary_kv=11, buses="s x"):
    return (
        f"New Transformer.{buses.replace(' ', '_')} buses=[{buses}] conns=[delta {conn}] "
        f"kvs=[{primary_kv} {kv}] kvas=[200 200] xhl=4"
    )


def load(bus, kv, phases=1, conn="wye"):
    name = bus.replace(".", "")
    return f"New Load.{name} bus1={bus} phases={phases} conn={conn} kv={kv} kw=4 pf=0.95"


def four_wire(winding_kv, *elements, **options):
    return service(winding(winding_kv), *elements, **options)


def split_phase(*elements, **options):
    transformer = (
        "New Transformer.t phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] "
        "kvas=[25 25 25] xhl=2 xht=2 xlt=1.4"
    )
    return service(transformer, *elements, source_kv=12.47, wires=".1.2", phases=2, **options)


def regulator(kv, buses="r x", phases=3):
    return (
        f"New Transformer.reg phases={phases} buses=[{buses}] kvs=[{kv} {kv}] kvas=[500 500] "
        "xhl=0.1 taps=[1 1.08]"
    )
