"""caproto's threading client, mended."""

from caproto.threading.client import Context

from cagw.lab.clients.caproto_client import mend_caproto

__all__ = ["Context"]

mend_caproto()
