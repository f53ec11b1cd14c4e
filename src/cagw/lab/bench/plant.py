"""Many real IOCs, and a name server for them. It ends with its input.

Arguments: a record with `{}` for its number, how many IOCs, how many records each has, and the
first IOC's address.

Two cores cannot afford to have 500 IOCs look at every search, so each has an address of its
own, and this process answers for all of them.
"""

import os
import signal
import socket
import sys
import tempfile
import threading
from ipaddress import IPv4Address

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.gateway.net.datagrams import udp_socket
from cagw.lab.hosts.loopback import die_with_parent

_AT_ONCE = 25


def _start_ioc(record: str, index: int, records: int, base: IPv4Address) -> int:
    """Returns a pipe that ends when it is running."""
    from epicscorelibs import ioc

    reading, writing = os.pipe()
    if os.fork() == 0:
        os.environ["EPICS_CAS_INTF_ADDR_LIST"] = str(base + index)
        die_with_parent()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        with tempfile.NamedTemporaryFile("w", suffix=".db") as file:
            print(*map(record.format, range(index * records, (index + 1) * records)), file=file)
            file.flush()
            ioc.start_ioc(database=file.name)
        os.close(writing)
        signal.pause()
    os.close(writing)
    return reading


def _answer(sock: socket.socket, port: int, iocs: int, records: int, base: IPv4Address) -> None:
    while True:
        datagram, sender = sock.recvfrom(65536)
        replies = []
        for header, payload in wire.split_datagram(datagram):
            number = wire.text_of(payload).removeprefix(b"bench:")
            if header.command == wire.Command.VERSION:
                replies.append(wire.pack_header(*header))
            elif number.isdigit() and (index := int(number) // records) < iocs:
                replies.append(wire.search_reply(header.p2, int(base) + index, port))
        sock.sendto(b"".join(replies), sender)


def main(record: str, iocs: str, records: str, address: str) -> None:
    port, base = int(os.environ["EPICS_CA_SERVER_PORT"]), IPv4Address(address)
    # A real-time IOC locks all its memory, which is 40 MB.
    os.environ["EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING"] = "NO"
    for first in range(0, int(iocs), _AT_ONCE):
        indices = range(first, min(first + _AT_ONCE, int(iocs)))
        for pipe in [_start_ioc(record, index, int(records), base) for index in indices]:
            os.read(pipe, 1)
            os.close(pipe)
    sock = udp_socket(Address(os.environ["EPICS_CAS_INTF_ADDR_LIST"], port))
    sock.setblocking(True)
    arguments = sock, port, int(iocs), int(records), base
    threading.Thread(target=_answer, args=arguments, daemon=True).start()
    print("the IOCs are running", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
