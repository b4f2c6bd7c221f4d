"""Made-up models with the habits of real ones."""

from tests.support.files import lane

# One house has a load on each leg, and the other one load across both.
SERVICES = """
New Circuit.services basekv=12.47 pu=1.02 bus1=s
New Line.main bus1=s bus2=m length=2 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0
New Transformer.ta phases=1 windings=3 buses=[m.1.0 ha.1.0 ha.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[15 15 15] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
New Transformer.tb like=ta buses=[m.2.0 hb.1.0 hb.0.2]
New Load.a1 phases=1 bus1=ha.1 kv=0.12 kw=1
New Load.a2 phases=1 bus1=ha.2 kv=0.12 kw=2
New Load.b phases=1 bus1=hb.1.2 kv=0.24 kw=5
Set VoltageBases=[12.47 0.208]
CalcVoltageBases
"""
DELTA = """
New Circuit.delta basekv=33 pu=1.0 bus1=s
New Transformer.t buses=[s b0] conns=[delta delta] kvs=[33 4.8] kvas=[2000 2000] xhl=6
New Line.l1 bus1=b0 bus2=b1 length=2 units=km r1=0.5 x1=0.4 r0=1 x0=1.2 c1=0 c0=0
New Line.l2 like=l1 bus1=b1 bus2=b2
New Load.one phases=1 conn=delta bus1=b1.1.2 kv=4.8 kw=50
New Load.three phases=3 conn=delta bus1=b2 kv=4.8 kw=240
Set VoltageBases=[33 4.8]
CalcVoltageBases
"""


def windows_model(folder):
    """The lane of three houses, in several files and with a study's commands at its end."""
    (folder / "Network Data").mkdir(parents=True)
    circuit, *rest = lane(folder, houses=3).read_text().splitlines()
    (folder / "lane.dss").unlink()
    files = {
        "Network Data/Lines.DSS": [line for line in rest if "New Line" in line],
        "Network Data/loads.dss": ["! Süd", *(line for line in rest if "New Load" in line)],
        "Network Data/Shape.CSV": ["1", "1"],
        "Master.DSS": [
            "Clear",
            circuit,
            r"Set DataPath=C:\Users\planner\Desktop",
            r'Redirect "network data\LINES.dss"',
            r"redirect (C:\Models\Network Data\Loads.dss)  ! on the author's disk",
            r'New Loadshape.flat npts=2 interval=12 mult=(file="NETWORK DATA\shape.csv")',
            "New EnergyMeter.m element=line.l1",
            *rest[-2:],
            "Set DemandInterval=true",
            "Solve",
            "Buscoords missing.dat",
            "Show Voltages LN Nodes",
            "Plot Circuit Power",
            "Export Voltages volts.csv",
            "Save Circuit",
        ],
    }
    for name, lines in files.items():
        (folder / name).write_bytes("\r\n".join(lines).encode("cp1252"))
    return folder / "Master.DSS"


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}
