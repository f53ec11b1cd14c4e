"""A host of its own whose DNS server can be told what to say. glibc's real resolver asks it."""

import socket
import struct
import threading

from rig.processes import command

_NO_SUCH_NAME, _SERVER_FAILURE = 3, 2
# The gateway's own periods, changed. Its code is otherwise as installed.
_WITH_PERIOD = (
    "import cagw.gateway.net.resolver as it; it.REFRESH_SECONDS = it.RETRY_SECONDS = {}; "
    "from cagw.cli.cagw import main; main()"
)


class NameService:
    def __init__(self, site, network, sources="files dns"):
        network.add_host("host")
        self.site, self.network, self.netns = site, network, network.netns("host")
        self.hosts, self.is_failing = {}, False
        files = {
            "resolv.conf": "nameserver 127.0.0.1\noptions attempts:1\n",
            "nsswitch.conf": f"passwd: files\nhosts: {sources}\n",
        }
        # `ip netns exec` gives each process a mount namespace, so these hide nothing from others.
        mounts = [f"mount --bind {site.write(name, it)} /etc/{name}" for name, it in files.items()]
        self._prefix = ["sh", "-ec", "; ".join([*mounts, 'exec "$@"']), "sh", command("python")]
        with network.inside("host"):
            self._sock = socket.socket(type=socket.SOCK_DGRAM)
        self._sock.bind(("127.0.0.1", 53))
        self._sock.settimeout(0.1)
        self._is_open = True
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()
        site.keep(self)

    def cagw(self, *flags, variables=None, period=0.2):
        arguments = [*self._prefix, "-c", _WITH_PERIOD.format(period), *flags]
        return self.site.start("cagw", arguments, variables, self.netns)

    def searcher(self, server, source):
        with self.network.inside("host"):
            return self.site.searcher(server, source=source)

    def connect(self, server, source="127.0.0.1"):
        with self.network.inside("host"):
            return self.site.connect(server, source=source)

    def close(self):
        self._is_open = False
        self._thread.join()
        self._sock.close()

    def _serve(self):
        while self._is_open:
            try:
                query, asker = self._sock.recvfrom(512)
            except TimeoutError:
                continue
            name = query[13 : 13 + query[12]].decode()
            address = not self.is_failing and self.hosts.get(name)
            code = _SERVER_FAILURE if self.is_failing else 0 if address else _NO_SUCH_NAME
            reply = query[:2] + struct.pack("!5H", 0x8180 | code, 1, bool(address), 0, 0)
            reply += query[12 : query.index(0, 12) + 5]
            if address:
                reply += struct.pack("!3HIH4s", 0xC00C, 1, 1, 0, 4, socket.inet_aton(address))
            self._sock.sendto(reply, asker)
