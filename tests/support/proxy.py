"""A web proxy that knows only CONNECT. It says what it does on standard error.

python proxy.py HOST:PORT [--login USER:PASSWORD] [--idle SECONDS] [--delay SECONDS]

SIGUSR1 makes it reset new connections while it keeps the old ones, until the next such signal.
"""

import argparse
import asyncio
import base64
import contextlib
import signal
import sys
from functools import partial


def say(text):
    print(text, file=sys.stderr, flush=True)


async def copy(reader, writer, deadline, options):
    with contextlib.closing(writer), contextlib.suppress(OSError, RuntimeError):
        while chunk := await reader.read(2**16):
            if options.idle:
                deadline.reschedule(asyncio.get_running_loop().time() + options.idle)
            await asyncio.sleep(options.delay)
            writer.write(chunk)
            await writer.drain()


def toggle(options):
    options.resets = not options.resets
    say(f"Resets new connections: {options.resets}")


async def attend(options, reader, writer):
    if options.resets:
        return writer.transport.abort()
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
        head = await reader.readuntil(b"\r\n\r\n")
        verb, target = head.decode().split()[:2]
        if verb != "CONNECT":
            return writer.write(b"HTTP/1.1 405 Method Not Allowed\r\n\r\n")
        if base64.b64encode(options.login.encode()) + b"\r\n" not in head:
            return writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
        say(f"CONNECT {target}")
        try:
            far_reader, far_writer = await asyncio.open_connection(*target.rsplit(":", 1))
        except OSError:
            return writer.write(b"HTTP/1.1 503 Service Unavailable\r\n\r\n")
        writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
        try:
            async with asyncio.timeout(options.idle) as deadline:
                await asyncio.gather(
                    copy(reader, far_writer, deadline, options),
                    copy(far_reader, writer, deadline, options),
                )
        except TimeoutError:
            say("Cut an idle connection.")


async def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("address")
    parser.add_argument("--login", default="")
    parser.add_argument("--idle", type=float)
    parser.add_argument("--delay", type=float, default=0)
    options = parser.parse_args(namespace=argparse.Namespace(resets=False))
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, toggle, options)
    server = await asyncio.start_server(partial(attend, options), *options.address.rsplit(":", 1))
    say("Listening.")
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
