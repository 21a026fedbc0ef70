"""Models for the page of `explore`, and a client of its socket."""

import base64
import json
import shutil

import numpy as np
import websocket
from support import MODELS

PANEL = """unit town
data "towns.csv" by day
start 0
process euler step 1/2
param birth[town] = 3 positive, death = 0.4 positive
state X = 5
none -> X at birth
X -> none at death
y ~ Poisson(X + 0.5)
"""
MARKUP = "<img src=x onerror=document.title=666>"


def school(folder):
    (folder / "data").mkdir()
    shutil.copy(MODELS / "data" / "boarding_school_flu_1978.csv", folder / "data")
    return shutil.copy(MODELS / "boarding_school.pomp", folder / "flu.pomp")


def towns(folder, text=PANEL):
    counts = {"Leeds": [6, 9, 7, 11, 8], MARKUP: [3, 4, 1, 2, 3]}
    rows = [f"{town},{day},{y}" for town, series in counts.items() for day, y in enumerate(series, 1)]
    (folder / "towns.csv").write_text("\n".join(["town,day,y", *rows]))
    (folder / "towns.pomp").write_text(text)
    return folder / "towns.pomp"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def unpacked(text):
    return np.frombuffer(base64.b64decode(text), "<f8")


class Page:
    """Stands in for the browser. `page[topic]` is the latest message that it has read."""

    def __init__(self, url):
        self._socket, self._latest = websocket.create_connection(f"ws{url[4:]}socket", timeout=100), {}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._socket.close()

    def __getitem__(self, topic):
        return self.until(topic)

    def until(self, topic, wanted=lambda message: True):
        while not (topic in self._latest and wanted(self._latest[topic])):
            message = json.loads(self._socket.recv())
            self._latest[message["topic"]] = message
        return self._latest[topic]

    def current(self, topic):
        return self.until(topic, lambda message: message["revision"] == self["values"]["revision"])

    def send(self, do, **fields):
        self._socket.send(json.dumps({"do": do, **fields}))

    def answer(self, topic, text):
        self._latest.pop(topic, None)
        self._socket.send(text)
        return self[topic]

    def do(self, do, answer="values", **fields):
        self["values"]
        return self.answer(answer, json.dumps({"do": do, **fields}))

    @property
    def values(self):
        return dict(self["values"]["values"])
