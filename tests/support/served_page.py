"""A world's page on loopback, in a tab that notes every request and error."""

import asyncio
from contextlib import ExitStack

from starlette.responses import Response

from okaff_service.outputs.api.server import HttpServer
from tests.support.api import app_of

# How many pixels of a plot have the colour that the style sheet gives this name.
_PIXELS = """(canvas, name) => {
  const wanted = getComputedStyle(canvas).getPropertyValue(name).match(/\\w\\w/g).slice(0, 3);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const near = (at) => wanted.every((hex, n) => Math.abs(data[at + n] - parseInt(hex, 16)) < 12);
  return data.filter((_, at) => at % 4 === 0 && data[at + 3] > 30 && near(at)).length;
}"""


def pixels(canvas, colour):
    return canvas.evaluate(_PIXELS, f"--{colour}")


class Site:
    """As behind a proxy, which takes `prefix` off each path, and holds requests while `frozen`."""

    def __init__(self, browser, cleanup):
        self.tab = cleanup.enter_context(browser.new_context()).new_page()
        self.serving = cleanup.enter_context(ExitStack())
        self.prefix, self.frozen = "", False
        self.requested, self.errors = [], []
        self.tab.on("request", lambda request: self.requested.append(request.url))
        self.tab.on("pageerror", self.errors.append)
        self.tab.on("dialog", self.errors.append)
        self.tab.on("console", lambda line: "Policy" in line.text and self.errors.append(line.text))

    @property
    def url(self):
        return self.http.url + self.prefix

    def serve(self, world, port=0, **options):
        app = app_of(world, **options)

        async def proxy(scope, receive, send):
            while self.frozen:
                await asyncio.sleep(0.05)
            if not scope["path"].startswith(self.prefix):
                return await Response(status_code=404)(scope, receive, send)
            path = scope["path"].removeprefix(self.prefix) or "/"
            return await app(scope | {"path": path}, receive, send)

        self.http = HttpServer("127.0.0.1", port)
        self.serving.enter_context(self.http.serving(proxy))

    def open(self, world, at="", **options):
        self.serve(world, **options)
        self.tab.goto(f"{self.url}#{at}" if at else self.url)
        return self.tab
