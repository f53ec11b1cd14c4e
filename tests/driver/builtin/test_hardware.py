from pathlib import Path

import psutil
import pytest

from cagw.config.schema import Hardware
from cagw.driver import Alarm, Context, Fault
from cagw.driver.builtin.hardware import HardwareDriver, Reading, judge
from rig.pair import Pair
from rig.processes import command, wait_until


def driver(**keys):
    return HardwareDriver(Context("a", "", "", "", Path(), Path()), Hardware(**keys))


def trouble(hardware):
    try:
        hardware.status()
    except (Fault, Alarm) as error:
        return f"{type(error).__name__}: {error}"
    return None


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ({"above": 80, "hysteresis": 10}, [80, 81, 71, 70, 79]),
        ({"below": 1000}, [1000, 999, 1049, 1050, 1001]),
    ],
)
def test_a_value_must_come_back_by_the_hysteresis(keys, values):
    verdicts = [None]
    for value in values:
        verdicts.append(
            judge(Reading("s", value), Hardware(sensor="fan", **keys), bool(verdicts[-1]))
        )
    assert [bool(each) for each in verdicts[1:]] == [False, True, True, False, False]


@pytest.mark.parametrize("sensor", ["memory", "disk"])
def test_memory_and_disk_are_read(sensor):
    assert trouble(driver(sensor=sensor, above=100)) is None
    assert trouble(driver(sensor=sensor, above=0)).endswith("in percent went above 0")


def test_a_sensor_that_is_missing_is_only_an_alarm():
    assert trouble(driver(sensor="link", match="gone0")) == "Alarm: no link sensor matches 'gone0'"
    assert "Alarm: cannot read" in trouble(driver(sensor="ipmi", command=["./gone"]))


def test_a_bad_sensor_that_falls_silent_stays_a_fault(tmp_path):
    listing = tmp_path / "listing"
    ipmi = driver(sensor="ipmi", above=80, command=["sh", "-c", f"cat {listing}", "sh"])
    verdicts = []
    for first in ("one,90,degrees C,ok\n", "", "one,50,degrees C,ok\n"):
        listing.write_text(first + "two,40,degrees C,ok\n")
        verdicts.append(trouble(ipmi))
    assert verdicts == ["Fault: one went above 80", "Fault: one went above 80", None]


def test_a_link_is_watched(network):
    network.add_host("a", spare="198.51.100.11")
    link = driver(sensor="link", match="spare")
    with network.inside("a"):
        assert "spare" in psutil.net_if_stats()
        assert trouble(link) is None
        network.unplug("a", "spare")
        assert wait_until(lambda: trouble(link)) == "Fault: spare is down"


def test_a_slow_fan_is_read_from_hwmon_and_costs_the_role(site, namespaces):
    chip = site.folder / "sys/hwmon/hwmon0"
    chip.mkdir(parents=True)
    for name, text in (("name", "board"), ("fan1_label", "rear"), ("fan1_input", "3000")):
        (chip / name).write_text(text)
    tables = '[hardware.fans]\nsensor = "fan"\nbelow = 500\ninterval = 0.05'
    pair = Pair(site, "127.0.0.1:9", tables=tables).start("a", ["cagw", "rmtd"]).start("b")
    wrapper = ["unshare", "--mount", "sh", "-c", 'mount --bind sys /sys/class && exec "$@"', "sh"]
    site.start("driver", [*wrapper, command("rmt-driver"), "--config", pair.path, "--node", "a"])
    pair.settled()
    (chip / "new").write_text("100")
    (chip / "new").replace(chip / "fan1_input")
    assert (
        pair.await_state("b", "MASTER").partner.fault == "hardware.fans: board/rear went below 500"
    )


LAN = """name "bmc"
set_working_mc 0x20
startlan 1
  addr 127.0.0.1 {port}
  priv_limit admin
  allowed_auths_callback none md5
  allowed_auths_user none md5
  allowed_auths_operator none md5
  allowed_auths_admin none md5
  guid a123456789abcdefa123456789abcdef
endlan
user 2 true "lab" "lab" admin 10 none md5
"""
# A full sensor record: degrees C, one to a count, with an upper critical threshold of 90.
RECORD = (
    bytes.fromhex(
        "0000 51 01 33 20 00 01 03 01 67 68 01 01 0002 0020 1010 00 01 00 00 01 00 00 00 00 00 00"
        "00 00 00 ff 00 00 5a 00 00 00 00 00 00 00 00 00 c8"
    )
    + b"CPU Temp"
)
BOARD = f"""mc_setbmc 0x20
mc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02
sel_enable 0x20 1000 0x0a
sensor_add 0x20 0 1 0x01 0x01
sensor_set_threshold 0x20 0 1 settable 010000 0x00 0x5a 0x00 0x00 0x00 0x00
sensor_set_event_support 0x20 0 1 enable scanning per-state {" ".join(["000001000000000"] * 4)}
sensor_set_value 0x20 0 1 40 0
main_sdr_add 0x20 {" ".join(map(hex, RECORD))}
mc_enable 0x20
"""


def test_ipmi_sensors_are_read_by_ipmitool_from_a_simulated_controller(site, needs):
    needs("ipmitool", "ipmi_sim")
    port = site.port()
    files = ["-c", site.write("lan.conf", LAN.format(port=port)), "-f", site.write("emu", BOARD)]
    board = site.start("bmc", ["ipmi_sim", *files, "-s", site.folder])
    tool = f"ipmitool -I lan -H 127.0.0.1 -p {port} -U lab -P lab".split()
    own_limit = driver(sensor="ipmi", match="CPU*", above=70, command=tool)
    its_limit = driver(sensor="ipmi", command=tool)
    wait_until(lambda: trouble(own_limit) is None)
    board.tell("sensor_set_value 0x20 0 1 75 0")
    assert wait_until(lambda: trouble(own_limit)) == "Fault: CPU Temp went above 70"
    assert trouble(its_limit) is None
    board.tell("sensor_set_value 0x20 0 1 95 0")
    assert wait_until(lambda: trouble(its_limit)) == "Fault: CPU Temp is critical"
