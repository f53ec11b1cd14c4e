import json
import threading

from rig import client as ca
from rig.pair import Pair
from rig.processes import wait_until

DATABASE = """
record(calc, "fast") { field(SCAN, ".1 second") field(CALC, "VAL+1") }
record(waveform, "image") { field(FTVL, "DOUBLE") field(NELM, "50000") field(SCAN, ".1 second") }
record(ao, "still") {}
"""


def test_top_ranks_clients_pvs_and_searches_and_shows_their_text_as_text(site):
    ioc = site.ioc(DATABASE)
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nsecret DENY\n")
    pair = Pair(site, f"127.0.0.1:{ioc.port}").start().settled()
    pair.await_worker_socket("a")
    users = "idle", "watcher", "\x1b[2Jviewer", "reader"
    idle, watcher, viewer, reader = (site.connect(pair.address["a"], user=it) for it in users)
    idle.open("still")
    for client in (watcher, viewer):
        client.answer(client.subscribe(client.open("fast")))
    viewer.answer(viewer.subscribe(viewer.open("image"), count=50000))
    searcher, still, done = (
        site.searcher(pair.address["a"]),
        reader.open("still"),
        threading.Event(),
    )

    def keep_busy():
        while not done.wait(0.1):
            reader.read(still)
            searcher.send("typo", "typo", "secret")
            viewer.expect(ca.EVENT_ADD), viewer.expect(ca.EVENT_ADD)

    def top():
        found = json.loads(pair.rmtctl("a", "top", "--json", "--seconds", 1).stdout)
        has_images = any(it["name"] == "image" and it["events"] >= 3 for it in found["pvs"])
        return has_images and len(found["pvs"]) == 3 and len(found["unanswered"]) == 2 and found

    def top_as_text():
        text = pair.rmtctl("a", "top", "--rows", 1, "--seconds", 1).stdout
        return all(word in text for word in ("viewer", "image", "typo")) and text

    (thread := threading.Thread(target=keep_busy)).start()
    try:
        found, text = wait_until(top), wait_until(top_as_text)
    finally:
        done.set()
        thread.join()
    assert [it["user"] for it in found["clients"]] == [
        "\\x1b[2Jviewer",
        "reader",
        "watcher",
        "idle",
    ]
    image, read, fast = found["pvs"]
    assert [image["name"], read["name"], fast["name"]] == ["image", "still", "fast"]
    assert round(fast["updates"] / fast["events"]) == fast["channels"] == 2
    assert (read["events"], read["requests"] > 0) == (0, True)
    causes = [(it["name"], it["cause"]) for it in found["unanswered"]]
    assert causes == [("typo", "not found"), ("secret", "denied")]
    assert (found["circuits"], found["iocs"]) == (4, 1)
    assert ("reader" in text, "\x1b" in text) == (False, False)
