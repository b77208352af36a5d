"""A loopback server that speaks enough S3, GCS and plain HTTP, and can misbehave on demand."""

import socket
import struct
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit


class Server(ThreadingHTTPServer):
    """`fault(method, key)` may return a status, "reset", "short", "stall" or "unanswered"."""

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.versions, self.log, self.lock = {}, {}, [], threading.Lock()
        self.fault = lambda method, key: None
        self.delay, self.ignores_ranges, self.query = 0, False, None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients that are killed hang up in mid-sentence."""

    def upload(self, path, key):
        for file in [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]:
            self.objects[str(Path(key, file.relative_to(path)))] = file.read_bytes()

    def below(self, key):
        return {
            name[len(key) + 1 :]: body
            for name, body in list(self.objects.items())
            if name.startswith(key + "/")
        }

    def download(self, key, folder):
        for name, body in self.below(key).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(body)
        return folder

    def requests(self, method, part=""):
        return [key for used, key, _ in self.log if used == method and part in key]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def serve(self):
        server, url = self.server, urlsplit(self.path)
        key, length = unquote(url.path).strip("/"), int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            return self.hang_up()
        with server.lock:
            server.log.append((self.command, key, self.headers))
            fault = 403 if server.query not in (None, url.query) else server.fault(self.command, key)
        time.sleep(5 if fault == "stall" else server.delay)
        if isinstance(fault, int):
            return self.answer(
                fault, f"<Error><Code>Injected</Code>{self.path} {self.headers}</Error>".encode()
            )
        if fault in ("reset", "stall"):
            return self.hang_up()
        with server.lock:
            status, body, headers = self.act(key, parse_qs(url.query), body)
        return (
            self.hang_up() if fault == "unanswered" else self.answer(status, body, headers, fault == "short")
        )

    do_GET = do_HEAD = do_PUT = do_DELETE = serve

    def act(self, key, query, body):
        objects, versions = self.server.objects, self.server.versions
        if "list-type" in query:
            return 200, self.listing(key, query), {}
        version = str(versions.get(key, 1)) if key in objects else "0"
        if self.command == "PUT":
            wanted = "0" if "If-None-Match" in self.headers else self.headers.get("If-Match", "").strip('"')
            if (wanted or self.headers.get("x-goog-if-generation-match", version)) != version:
                return 412, b"", {}
            objects[key], versions[key] = body, versions.get(key, 1) + 1
            return 200, b"", {"ETag": f'"{versions[key]}"', "x-goog-generation": versions[key]}
        if key not in objects:
            return 404, b"", {}
        if self.command == "DELETE":
            del objects[key]
            return 204, b"", {}
        body = objects[key]
        headers = {
            "ETag": f'"{version}"',
            "x-goog-generation": version,
            "Last-Modified": self.date_time_string(0),
        }
        if "Range" not in self.headers or self.server.ignores_ranges:
            return 200, body, headers
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start, end = (int(first), int(last or len(body)) + 1) if first else (len(body) - int(last), len(body))
        start, end = max(start, 0), min(end, len(body))
        return 206, body[start:end], headers | {"Content-Range": f"bytes {start}-{end - 1}/{len(body)}"}

    def listing(self, bucket, query):
        prefix, entries = query.get("prefix", [""])[0], set()
        for name, body in self.server.below(f"{bucket}/{prefix}".rstrip("/")).items():
            if "delimiter" in query and "/" in name:
                entries.add(
                    f"<CommonPrefixes><Prefix>{prefix}{name.split('/')[0]}/</Prefix></CommonPrefixes>"
                )
            else:
                facts = f"<Size>{len(body)}</Size><LastModified>2020-01-01T00:00:00Z</LastModified>"
                entries.add(f"<Contents><Key>{prefix}{name}</Key>{facts}</Contents>")
        return f"<ListBucketResult>{''.join(sorted(entries))}</ListBucketResult>".encode()

    def answer(self, status, body, headers=None, is_short=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if is_short else body)
        self.close_connection = is_short

    def hang_up(self):
        self.close_connection = True
        with suppress(OSError):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
