import json

from rig.floating import FloatingPair
from rig.processes import command
from rig.records import DATABASE


def test_the_doctor_says_what_a_stateful_firewall_must_let_in(site, network):
    pair = FloatingPair(site, network, DATABASE).start().whole()

    def advice():
        words = [command("rmtctl"), "--config", pair.path, "--node", "a", "doctor", "--json"]
        doctor = site.start("doctor", words, netns=network.netns("a"))
        doctor.popen.wait(60)
        findings = json.loads(doctor.log)["findings"]
        return "".join(each["text"] for each in findings if each["check"] == "host firewall")

    assert advice() == ""
    network.iptables("a", "-A INPUT -m conntrack --ctstate INVALID -j DROP")
    with network.inside("a"), open("/proc/sys/net/netfilter/nf_conntrack_tcp_loose", "w") as file:  # noqa: PTH123
        file.write("0")
    text = advice()
    assert "TCP port 5064 on 198.51.100.11, 198.51.100.21, 198.51.100.22" in text
    assert "from 198.51.100.12 and 203.0.113.12" in text
    assert "accept TCP port 5064 before invalid packets are dropped" in text
