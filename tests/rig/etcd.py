"""A real etcd of one member."""

import json
import subprocess
import urllib.request
from contextlib import nullcontext, suppress

from rig.processes import wait_until


class EtcdServer:
    def __init__(self, site, address="127.0.0.1", network=None, host=None, is_secure=False):
        self.site, self._network, self._host = site, network, host
        self.plain = f"http://{address}:{site.port()}"
        self.secure = f"https://{address}:{site.port()}"
        urls, peer = self.plain, f"http://127.0.0.1:{site.port()}"
        self._flags = []
        if is_secure:
            urls += f",{self.secure}"
            certificate, key = make_certificate(site, "etcd", address)
            self._flags = [f"--cert-file={certificate}", f"--key-file={key}"]
        self._flags += [
            f"--data-dir={site.folder / 'etcd'}",
            *(f"--{each}-client-urls={urls}" for each in ("listen", "advertise")),
            *(f"--{each}-peer-urls={peer}" for each in ("listen", "initial-advertise")),
            f"--initial-cluster=default={peer}",
            "--bcrypt-cost=4",
        ]
        self.start()

    def start(self):
        netns = self._network and self._network.netns(self._host)
        self.process = self.site.start("etcd", ["etcd", *self._flags], netns=netns)

        def answers():
            with suppress(OSError):
                return self.call("kv/range", key="eA==") or True

        wait_until(answers)

    def call(self, method, **request):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url, data = f"{self.plain}/v3/{method}", json.dumps(request).encode()
        inside = self._network.inside(self._host) if self._network else nullcontext()
        with inside, opener.open(url, data, timeout=20) as response:
            return json.load(response)


def make_certificate(site, name, address):
    """It is signed by itself, so it is its own authority."""
    certificate, key = site.folder / f"{name}.pem", site.folder / f"{name}.key"
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = ["-subj", "/O=test", "-addext", f"subjectAltName=IP:{address}"]
    arguments = [*words.split(), *names, "-out", certificate, "-keyout", key]
    subprocess.run(arguments, check=True, capture_output=True)
    return certificate, key
