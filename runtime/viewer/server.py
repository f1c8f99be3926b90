"""Serves one page on loopback. Every address starts with a secret token."""

import asyncio
import hashlib
import json
import secrets
from collections.abc import Awaitable, Callable
from pathlib import Path

import numpy as np
from aiohttp import web

from ihqsp.engine.errors import InputError
from ihqsp.runtime.viewer.pages import Page, WatchPage

_STATIC = Path(__file__).with_name("static")
_FILES = {"": "index.html"} | {path.name: path.name for path in _STATIC.iterdir()}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LOOK_EVERY_S, _LONGEST_WAIT_S = 0.02, 1.0
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def make_app(page: Page, token: str) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.path.split("/")[1].encode(errors="replace")
        if not secrets.compare_digest(given, token.encode()):
            raise web.HTTPForbidden(text="Open the whole address that ihqsp view printed.")
        try:
            response = await handler(request)
        except InputError as error:
            response = web.json_response({"error": str(error)}, status=400)
        response.headers.update(_HEADERS)
        return response

    async def file(request: web.Request) -> web.Response:
        if (name := _FILES.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        path = _STATIC / name
        return web.Response(text=path.read_text("utf-8"), content_type=_TYPES[path.suffix])

    async def state(request: web.Request) -> web.Response:
        """It waits a while for one that differs from the one that the page has."""
        for _ in range(round(_LONGEST_WAIT_S / _LOOK_EVERY_S)):
            text = json.dumps(page.state())
            tag = hashlib.sha256(text.encode()).hexdigest()[:16]
            if tag != request.query.get("after"):
                break
            await asyncio.sleep(_LOOK_EVERY_S)
        return web.json_response(text=text, headers={"X-Tag": tag})

    async def cut(request: web.Request) -> web.Response:
        layer, axis, index = (request.match_info[name] for name in ("layer", "axis", "index"))
        values = await asyncio.to_thread(page.cut, layer, int(axis), int(index))
        if values is None:
            return web.Response(status=204)
        body = np.ascontiguousarray(values, "<f4").tobytes()
        return web.Response(body=body, headers={"X-Columns": str(values.shape[1])})

    async def picture(_: web.Request) -> web.Response:
        if not (isinstance(page, WatchPage) and (body := page.picture())):
            raise web.HTTPNotFound
        return web.Response(body=body, content_type="image/png")

    async def act(request: web.Request) -> web.Response:
        try:
            given = dict(await request.json())
        except (ValueError, TypeError):
            raise InputError("an action needs a JSON object") from None
        await asyncio.to_thread(page.act, request.match_info["action"], given)
        return web.json_response({})

    async def with_slash(_: web.Request) -> web.Response:
        raise web.HTTPFound(f"/{token}/")

    app = web.Application(middlewares=[guard])
    app.router.add_get(f"/{token}", with_slash)
    app.router.add_get(f"/{token}/state", state)
    app.router.add_get(f"/{token}/preview.png", picture)
    app.router.add_get(rf"/{token}/cut/{{layer}}/{{axis:\d}}/{{index:\d{{1,9}}}}", cut)
    app.router.add_post(f"/{token}/act/{{action}}", act)
    app.router.add_get(f"/{token}/{{name:.*}}", file)
    return app


async def serve(page: Page, port: int, announce: Callable[[str], object]) -> None:
    """Until it is cancelled. `announce` is given the page's address."""
    token = secrets.token_urlsafe(24)
    runner = web.AppRunner(make_app(page, token), access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, "127.0.0.1", port).start()
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port}: {error.strerror}; choose another"
            ) from None
        announce(f"http://127.0.0.1:{runner.addresses[0][1]}/{token}/")
        await asyncio.Event().wait()
    finally:
        await runner.cleanup()
