import json
import tomllib
from contextlib import nullcontext
from pathlib import Path

import pytest
import tomli_w

from controller.devices.bus_devices import BusDevices, check_devices
from controller.devices.point_map import bus_maps
from grid_models.errors import InputError
from grid_models.site.device_settings import Device
from grid_models.site.site_file import build_site, changed, load_site
from tests.fake_device import METER, point, site_document, site_with

PUMP = {"name": "pump", "grade": 3, "kw": 5}
COIL = point("load.pump.breaker", "coil", 0)
REGISTER = point("load.pump.breaker", "holding", 20)


def device(points, **keys):
    return {"name": "io", "address": "127.0.0.1:5020", "address_base": 0, "point": points, **keys}


@pytest.mark.parametrize(
    ("base", "table", "address", "wire"),
    [
        (0, "holding", 40001, 40001),
        (1, "holding", 40001, 40000),
        (40001, "holding", 40001, 0),
        (40001, "holding", 440001, 40000),
        (40001, "input", 30071, 70),
        (40001, "discrete", 10003, 2),
        (40001, "coil", 1, 0),
        (40000, "holding", 40000, 0),
        (40000, "coil", 0, 0),
    ],
)
def test_address_bases(base, table, address, wire):
    assert Device(address="127.0.0.1:1", address_base=base).wire_address(table, address) == wire


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([device(METER)], r"bus 'a': no device has a point for load.pump.breaker \(or mark"),
        ([device([COIL])], "no device has a point for frequency_hz, voltage_v"),
        ([device([*METER, point("load.pmup.breaker", "coil", 0)])], "did you mean 'load.pump.breaker'"),
        ([device([*METER, COIL, point("load.pump.kw", "input", 9, type="int16")])], "needs metered = true"),
        ([device([*METER, COIL]), device(METER, name="two")], "frequency_hz already comes from device 'io'"),
        ([device([*METER, COIL | {"pulse_ms": 100}])], "so it needs load.pump.closed"),
        ([device([*METER, COIL | {"table": "discrete"}])], "belongs in the coil or holding table"),
        ([device([*METER, COIL | {"scale": 2}])], "scale does not apply to a breaker"),
        ([device([point("frequency_hz", "input", 0)])], "needs a type"),
        ([device([METER[0] | {"scale_factor": 300}])], "301 registers in one read"),
        ([device([METER[0] | {"address": 65535}])], "past the last"),
        ([device(METER, address_base=40001)], "input addresses run from 30001 to 40000, not 0"),
        ([device(METER, address_base=None)], "points need address_base"),
        ([device([COIL], profile="sdm630", signals=["load.pump.closed"])], "cannot supply"),
        ([device(METER), device([COIL], name="two", connections=2)], "shares its address with 'io'"),
        ([device(METER), device([COIL], name="two", framing="rtu")], "so framing must be the same"),
        ([device([*METER, REGISTER])], "needs open_value and close_value, or bit"),
        ([device([*METER, REGISTER | {"open_value": 1, "close_value": 1}])], "would close the breaker"),
        ([device([*METER, REGISTER | {"open_value": 1}])], "so it needs load.pump.closed"),
        ([device([*METER, REGISTER | {"open_value": 1, "close_value": 0, "pulse_ms": 50}])], "cannot be 0"),
        ([device([*METER, REGISTER | {"open_value": 70000, "close_value": 1}])], "does not fit 16 bits"),
        ([device([*METER, COIL, point("load.pump.closed", "input", 9, close_value=2)])], "needs both"),
        ([device([*METER, METER[0] | {"address": 8}])], "frequency_hz already comes from"),
        ([device([*METER, *[point("load_kw", "input", at, type="int32") for at in (8, 9)]])], "count twice"),
        ([device(METER, framing="rtu", unit=0)], "unit 0 is a broadcast"),
        ([device(METER, baud=9600)], "are for a serial port"),
        ([device(METER, address="ttyUSB0")], "or the path of a serial port"),
    ],
)
def test_a_wrong_map_is_explained(devices, message):
    with pytest.raises(InputError, match=message):
        check_devices(site_with(devices, [PUMP]))


def test_one_coil_cannot_serve_two_loads_or_two_buses():
    points = [*METER, COIL, point("load.fan.breaker", "coil", 0)]
    with pytest.raises(InputError, match=r"coil 0 .* both for 'pump' of bus 'a' and for 'fan'"):
        check_devices(site_with([device(points)], [PUMP, PUMP | {"name": "fan"}]))
    with pytest.raises(InputError, match=r"of bus '1' and for .* of bus '2'"):
        check_devices(changed(load_site("case1"), {"bus.1.device.0.address": "127.0.0.1:5020"}))


@pytest.mark.parametrize(
    ("pump", "fan", "apart", "message"),
    [
        ({"bit": 1}, {"bit": 2}, None, None),
        ({"bit": 1}, {"bit": 1}, None, "written both"),
        ({"bit": 1}, {"bit": 2}, {}, "unless mask_write = true"),
        ({"bit": 1}, {"bit": 2}, {"mask_write": True}, None),
        ({"open_value": 1, "close_value": 2}, {"open_value": 3, "close_value": 4}, None, None),
        ({"open_value": 1, "close_value": 2}, {"open_value": 2, "close_value": 3}, None, "written both"),
        ({"open_value": 1, "close_value": 2}, {"bit": 5}, None, "written both"),
    ],
)
def test_two_loads_share_a_register_only_where_neither_can_move_the_other(pump, fan, apart, message):
    first = [*METER, point("load.pump.closed", "discrete", 0), point("load.fan.closed", "discrete", 1), REGISTER | pump]
    second = [point("load.fan.breaker", "holding", 20, **fan)]
    devices = [device(first + second)] if apart is None else [device(first, **apart), device(second, name="2", **apart)]
    with pytest.raises(InputError, match=message) if message else nullcontext():
        check_devices(site_with(devices, [PUMP, PUMP | {"name": "fan"}]))


def test_both_contacts_cannot_be_one_input():
    store = {"name": "st", "kind": "storage", "kva": 50, "kwh": 9}
    points = [
        point(f"generator.st.{name}", "input", 8 + n, type="int16") for n, name in enumerate(["kw", "soc_percent"])
    ]
    points += [*METER, point("generator.st.closed", "discrete", 0)]
    check_devices(site_with([device([*points, point("generator.st.open", "discrete", 1)])], generator=store))
    with pytest.raises(InputError, match="are the same input"):
        check_devices(
            site_with([device([*points, point("generator.st.open", "discrete", 0, invert=True)])], generator=store)
        )


def test_a_setpoint_must_hold_the_generator_s_range():
    store = {"name": "st", "kind": "storage", "kva": 50, "control": "setpoint", "ramp_kw_s": 9}
    points = [point("generator.st.setpoint_kw", "holding", 0, type="int16", scale=0.001)]
    with pytest.raises(InputError, match="50 does not fit int16"):
        check_devices(site_with([device(points)], generator=store))


def test_only_loads_that_can_be_shed_need_a_breaker():
    loads = [PUMP | {"never_shed": True}, {"name": "ward", "grade": 1, "kw": 5}]
    check_devices(site_with([device(METER)], loads))
    with pytest.raises(InputError, match=r"load\.ward\.breaker"):
        check_devices(site_with([device(METER)], loads, protection={"shed_vital": True}))


def test_a_bus_without_devices_passes_the_check_but_cannot_run():
    site = site_with([])
    check_devices(site)
    with pytest.raises(InputError, match="bus 'a' has no device"):
        BusDevices(site, "a", print)


def test_counted_loads_take_consecutive_addresses_and_bits():
    points = [*METER, COIL | {"address": 8}, point("load.pump.closed", "input", 20, bit=14)]
    site = site_with([device(points)], [PUMP | {"count": 3}])
    (found,) = bus_maps(site, site.bus("a"))
    assert {name: b.point.address for name, b in found.breakers.items()} == {"pump-1": 8, "pump-2": 9, "pump-3": 10}
    assert [(p.address, p.bit) for p in found.inputs[2:]] == [(20, 14), (20, 15), (21, 0)]


def test_a_site_with_points_survives_being_written_out():
    site = site_with([device([*METER, COIL | {"invert": True}])], [PUMP])
    copy = build_site(site.document())
    assert bus_maps(copy, copy.bus("a")) == bus_maps(site, site.bus("a"))


def test_the_example_in_the_manual_is_a_whole_map():
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text("utf-8")
    site = build_site(tomllib.loads(page.split("```toml")[1].split("```")[0]))
    relays = bus_maps(site, site.buses[0])[-1]
    assert [tuple(p.address for p in b.points) for b in relays.breakers.values()] == [(0,), (1,), (2,), (3,), (4, 5)]


def test_points_of_the_test_plant(gridshed):
    points = json.loads(gridshed("points", "case1", "--bus", "1", "--json").out)["points"]
    found = {p["name"]: (p["table"], p["address"], p["type"]) for p in points}
    assert len(found) == len(points)
    assert found["frequency_hz"] == ("input", 0, "float32")
    assert found["load.flexible-10.breaker"] == ("coil", 49, "bool")
    assert found["tie.closed"] == ("discrete", 50, "bool")
    assert gridshed("points", "case1", "--bus", "9").code == 2


def test_points_of_real_devices_are_in_wire_addresses(gridshed, tmp_path):
    points = [COIL | {"address": 1, "pulse_ms": 200, "close_address": 2}, point("load.pump.closed", "discrete", 10001)]
    meter = {"name": "[b]meter", "address": "127.0.0.1:5021", "profile": "sdm630"}
    path = tmp_path / "site.toml"
    path.write_text(tomli_w.dumps(site_document([meter, device(points, address_base=40001)], [PUMP])))
    rows = json.loads(gridshed("points", path, "--bus", "a", "--json").out)["points"]
    assert [row["address"] for row in rows] == [0x46, 0, 0xCE, 0x34, 0, 0, 1]
    assert "[b]meter: 127.0.0.1:5021, unit 1" in gridshed("points", path, "--bus", "a").out
