"""A loopback server that speaks enough S3, GCS and plain HTTP, and can misbehave on demand."""

import re
import socket
import struct
import threading
import time
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit


class Server(ThreadingHTTPServer):
    """`fault(method, key)` may return a status, "reset", "short", "stall" or "unanswered".

    `amend(method, key, status, body, headers)` returns the last three, changed as it likes. A
    `Content-Length` of None makes the answer chunked.
    """

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.versions, self.log, self.lock = {}, {}, [], threading.RLock()
        self.fault = lambda method, key: None
        self.delay, self.ignores_ranges, self.query = 0, False, None
        self.amend = lambda method, key, *answer: answer
        self.upload_rate, self.largest_put, self.unfinished = None, 5 << 30, {}
        self.line_is_free = 0
        self.read_tag = lambda tag: tag.strip('"')

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients that are killed hang up in mid-sentence."""

    def wait_for_line(self, size):
        """All uploads share one line, piece by piece."""
        with self.lock:
            end = self.line_is_free = max(self.line_is_free, time.monotonic()) + size / self.upload_rate
        time.sleep(max(0, end - time.monotonic()))

    def upload(self, path, key):
        for file in [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]:
            name, body = str(Path(key, file.relative_to(path))), file.read_bytes()
            with self.lock:
                if self.objects.get(name, body) != body:
                    self.versions[name] = self.versions.get(name, 1) + 1
                self.objects[name] = body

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
        for _ in range(0, length if server.upload_rate else 0, 2000):
            server.wait_for_line(2000)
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
            status, body, headers = self.act(key, parse_qs(url.query, keep_blank_values=True), body)
        status, body, headers = server.amend(self.command, key, status, body, headers)
        return (
            self.hang_up() if fault == "unanswered" else self.answer(status, body, headers, fault == "short")
        )

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def act(self, key, query, body):
        objects, versions = self.server.objects, self.server.versions
        if "list-type" in query:
            return 200, self.listing(key, query), {}
        if self.command == "PUT" and len(body) > self.server.largest_put:
            return 400, b"<Error><Code>EntityTooLarge</Code></Error>", {}
        if "uploads" in query or "uploadId" in query:
            return self.multipart(key, query, body)
        version = str(versions.get(key, 1)) if key in objects else "0"
        if self.command == "PUT":
            tag = self.headers.get("If-Match")
            wanted = "0" if "If-None-Match" in self.headers else tag and self.server.read_tag(tag)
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
        if start >= end:
            return 416, b"", {}
        return 206, body[start:end], headers | {"Content-Range": f"bytes {start}-{end - 1}/{len(body)}"}

    def multipart(self, key, query, body):
        server = self.server
        if "uploads" in query:
            name = uuid.uuid4().hex
            server.unfinished[name] = {}
            return 200, f"<Result><UploadId>{name}</UploadId></Result>".encode(), {}
        name = query["uploadId"][0]
        if name not in server.unfinished:
            return 404, b"<Error><Code>NoSuchUpload</Code></Error>", {}
        if self.command == "PUT":
            server.unfinished[name][query["partNumber"][0]] = body
            return 200, b"", {"ETag": '"part"'}
        parts = server.unfinished.pop(name)
        if self.command == "DELETE":
            return 204, b"", {}
        numbers = re.findall(r"<PartNumber>(\d+)<", body.decode())
        server.objects[key] = b"".join(parts[number] for number in numbers)
        server.versions[key] = server.versions.get(key, 1) + 1
        return 200, f"<Result><ETag>{server.versions[key]}</ETag></Result>".encode(), {}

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
        headers = {"Content-Length": len(body), **(headers or {})}
        is_short |= headers["Content-Length"] not in (None, len(body))
        if headers["Content-Length"] is None:
            del headers["Content-Length"]
            headers["Transfer-Encoding"] = "chunked"
            body = (b"%x\r\n%b\r\n" % (len(body), body) if body else b"") + b"0\r\n\r\n"
        for name, value in headers.items():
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
