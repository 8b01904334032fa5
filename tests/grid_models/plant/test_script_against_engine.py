"""A script gives the same circuit through the allow-list as when the engine reads it itself."""

import random
import struct

import pytest

from grid_models.errors import InputError
from grid_models.plant.engine import Engine, EngineError
from grid_models.plant.script import flatten, vocabulary

SCRIPTS = 80
# The first is a result. For a capacitor, the engine reads the others from memory that it never set.
UNREADABLE = {"WdgCurrents", "FaultRate", "pctPerm", "CMatrix"}
HEAD = """\
Clear
New Circuit.c basekv=0.4 bus1=src
New Linecode.code r1=0.2 x1=0.1 units=km
New Line.a bus1=src bus2=b length=0.05 units=km r1=0.1 x1=0.08
New Line.b bus1=b bus2=c length=0.05 units=km linecode=code
New Transformer.a buses=[c d] kvs=[0.4 0.4] kvas=[500 500]
New Loadshape.a npts=3 interval=1 mult=[1 3 2]
New Loadshape.b npts=3 mult=(file=rows.csv) useactual=yes
New Load.a bus1=b kv=0.4 kw=5
New Load.b bus1=c kv=0.4 xfkva=25
New Generator.a bus1=c kv=0.4 kw=4
New Capacitor.a bus1=c kv=0.4 kvar=5
New PVSystem.a bus1=d kv=0.4 kva=10 pmpp=10
New Storage.a bus1=d kv=0.4 kva=10 kwrated=10
New EnergyMeter.m Line.a 1 peakcurrent=[60 60 60]
"""
SHAPES = "a b default"
VALUES = {
    "load": {
        "kw": "3 12.5 2e1 (4_2_*)", "kvar": "1 -2", "pf": "0.9 -.95", "kva": "9", "model": "1 2 5", "conn": "delta y",
        "yearly": SHAPES, "daily": SHAPES, "duty": SHAPES, "status": "fixed exempt var", "xfkva": "15", "kwh": "900",
        "allocationfactor": "0.3", "vminpu": "0.85", "enabled": "no true", "zipv": "[.2_.3_.5_.2_.3_.5_.5]",
    },
    "loadshape": {
        "useactual": "yes no True", "mult": "[2_7_4] (file=rows.csv,_col=2) (sngfile=values.sng)", "qmult": "[1_2_1]",
        "csvfile": "rows.csv", "pqcsvfile": "rows.csv", "action": "normalize", "pmax": "6", "pbase": "2",
        "interval": "0 1", "minterval": "15", "hour": "[1_2_3]",
    },
    "generator": {"kw": "2 6", "pf": "1 0.9", "kva": "20", "daily": SHAPES, "h": "3", "debugtrace": "no"},
    "line": {"length": "0.02 0.1", "linecode": "code", "r1": "0.3", "units": "km kft", "normamps": "200"},
    "transformer": {"wdg": "1 2", "tap": "1.02", "xhl": "4", "taps": "[1_0.98]", "%r": "0.5"},
    "capacitor": {"kvar": "3 [4]", "states": "[0] [1]"},
    "pvsystem": {"irradiance": "0.5", "pf": "0.95", "%pmpp": "60", "daily": SHAPES},
    "storage": {"state": "discharging charging", "%stored": "50", "kw": "4", "kwhrated": "80"},
}  # fmt: skip
PLACED = {"line": "bus1=b bus2=c", "transformer": "buses=[c d] kvs=[0.4 0.4]", "loadshape": "npts=3 mult=[1 9 2]"}
OTHERS = [
    "Set loadmult=0.8", "set year=2 %growth=4", "Set allocationfactors=0.6", "Solve", "set genmult=.5", "! kw=1",
    "Set voltagebases=[0.4]\nCalcv", "solve\nallocateloads", "solve\nEnergyMeter.m.action=allocate", "Reset", "",
    "/* Load.a.kw=1\nLoad.b.kw=1 */", "Edit Circuit.c basekv=0.5", "Vsource.source.pu=1.02", "Set class=load",
    "solve\nReconductor line1=a line2=b linecode=code editstring='normamps=123'", "Edit Load.nowhere kw=1",
]  # fmt: skip


class Writer:
    """Random commands, in each of the ways that OpenDSS lets one set a property."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.names = {kind: ["a", "b"] if kind in ("load", "line", "loadshape") else ["a"] for kind in VALUES}

    def script(self):
        return HEAD + "".join(f"{self.command()}\n" for _ in range(10))

    def command(self):
        pick = self.random.choice
        kind = pick([*VALUES, *["load", "loadshape"] * 3])
        name = pick(self.names[kind])
        target, settings = pick([str.lower, str.upper, str.title])(f"{kind}.{name}"), self.settings(kind)
        way = self.random.randrange(10)
        if way == 0:
            return pick(OTHERS)
        if way == 1:
            self.names[kind].append(new := f"n{len(self.names[kind])}")
            # The engine crashes on copying a shape that has hours.
            like = pick(["", f"like={name} "]) * (kind != "loadshape")
            first = f"New {pick(['', 'object='])}{kind}.{new} {like}{PLACED.get(kind, 'bus1=b kv=0.4')} {settings}"
        elif way == 2:
            first = f"BatchEdit {kind}.{pick(['.*', 'a', '^[bn]', 'z'])} {settings}"
        elif way == 3:
            first = f"{target}.{self.settings(kind, spaced=False)}"
        elif way == 4:
            first = pick([f"Select {target}", f"Set object={target}", f"? {target}.like"])
        elif way == 5 and kind != "loadshape":
            first = pick([f"Close {target} 1", f"Enable {target}", f"Disable {kind}.*\nEnable {kind}.*\nSel {target}"])
        elif way == 6:
            key = pick(list(VALUES[kind]))
            first = f"var @v={self.value(kind, key)} @o={target}\nEdit @o {key}=@V"
        elif way == 7 and kind == "load":
            first = f"Edit {target} " + pick(["3 b 0.4 7 0.9", "kv=0.4, 8, .8", "kw=6 daily='' pf=.7", "3,,0.4,9"])
        else:
            first = f'{pick(["Edit", "ed"])} "{target}" {settings}{pick(["", " ! kw=1", " // kw=1"])}'
        more = [pick(["~ ", "more ", "M ", ""]) + self.settings(kind) for _ in range(self.random.randrange(3))]
        return "\n".join([first, *more])

    def settings(self, kind, spaced=True):
        pick, words = self.random.choice, []
        for key in self.random.sample(list(VALUES[kind]), self.random.randint(1, 2)):
            short = key[: self.random.randint(1, len(key))]
            same = next(name for name in vocabulary.properties(kind) if name.startswith(short)) == key
            written = short if same and short not in set(vocabulary.properties(kind)) - {key} else key
            words.append(
                f"{pick([written, key.upper()])}{pick(['=', ' = ']) if spaced else '='}{self.value(kind, key)}"
            )
        return pick([" ", ", ", "\t"]).join(words)

    def value(self, kind, key):
        value = self.random.choice(VALUES[kind][key].split()).replace("_", " ")
        return value if value[0] in "([" else self.random.choice(["{}", "{}", '"{}"', "'{}'", "[{}]"]).format(value)


def circuit(commands):
    """Every property of every element, and the voltages."""
    engine = Engine()
    for command in [*commands, "set maxiterations=100 tolerance=1e-9", "init", "solve"]:
        engine.run(command)
    dss, found = engine.dss, {}
    for element in dss.Circuit.AllElementNames():
        engine.select(element)
        for name in set(dss.CktElement.AllPropertyNames()) - UNREADABLE:
            found[element, name] = dss.Properties.Value(name)
    return found, dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))


def compare(folder, text):
    """False where the script is refused, by the engine itself or for a doubt that import names."""
    (folder / "rows.csv").write_text("4, 1, 2\n8, 11, 3\n6, 2, 1\n")
    (folder / "values.sng").write_bytes(struct.pack("<3f", 1, 2.5, 2))
    master = folder / "master.dss"
    master.write_text(text)
    try:
        properties, volts = circuit([f'redirect "{master}"'])
    except EngineError:
        return False
    try:
        script = flatten(master)
    except InputError as error:
        if "BatchEdit leaves it open" in str(error):
            return False
        raise
    ours = circuit(script.commands)
    assert ours[0] == properties, text
    assert ours[1] == pytest.approx(volts, rel=1e-7, nan_ok=True), text
    # The plant reads the written model through the same guard.
    master.write_text("\n".join(script.commands))
    assert flatten(master).commands == script.commands, text
    return True


def test_generated_scripts(tmp_path):
    assert sum(compare(tmp_path, Writer(seed).script()) for seed in range(SCRIPTS)) > 0.7 * SCRIPTS


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("BatchEdit Loadshape..* useactual=no\nLoad.a.yearly=b", None),
        ("BatchEdit Loadshape.a useactual=yes\nLoad.a.yearly=a", None),
        ("New Loadshape.c like=a useactual=yes\nLoad.a.daily=c", None),
        ("New Loadshape.c like=b mult=[5 6 7]\nLoad.a.daily=c", None),
        ("New Loadshape.off npts=1 mult=[0]\nNew CapControl.c Line.a 1 a type=follow controlsignal=off", None),
        ("Select Load.a\nc=delta kw=7", None),
        ("New Load.c like=a bus1=b\n~ kw=9", "line 17: after like=, OpenDSS gives these properties to the original"),
        ("Edit Load.a yearly='' kw=9", "line 16: OpenDSS ignores all that follows an empty value"),
        ("Edit Load.z kw=9\nEdit Load.y kw=9", "line 16 and 1 more: the script defines no such load"),
        ("Edit Circuit.c basekv=11", "line 16: OpenDSS ignores a change to the circuit"),
    ],
)
def test_ways_of_setting_a_property_that_surprise(text, note, tmp_path):
    (tmp_path / "noted.dss").write_text(HEAD + text)
    assert compare(tmp_path, HEAD + text)
    notes = flatten(tmp_path / "noted.dss").notes
    assert [note in each for each in notes] == ([True] if note else [])
