"""A stand-in for the Hugging Face Hub on the loopback interface, which can be told to fail.

with LocalHub(tmp_path) as hub:             # this process now talks to it; pass hub.env to a child
    model.save_pretrained(hub.folder("org/name"))
    hub.fail("drop", 429, 503, matching=".safetensors")
    AutoModel.from_pretrained("org/name")
"""

import base64
import hashlib
import json
import os
import re
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import yaml
from huggingface_hub import constants, hf_api


@dataclass
class Download:
    name: str
    start: int
    size: int


class LocalHub:
    """Each repository is a folder. `requests` lists (method, path), and `downloads` the bytes served."""

    def __init__(self, root):
        self.root = Path(root) / "hub"
        self.requests = []
        self.downloads = []
        self.faults = []
        self.private = set()
        self.can_write = True  # Else the token can only read.
        self.serves_ranges = True
        self.page_size = 1000  # Of a tree, and where a repository's `siblings` are cut short.
        self.content_url = None  # Another site to serve datasets' content, such as this one as "localhost".
        self.signature = 0  # Raise it, and every redirect given so far has run out.
        self.refusals = []  # The headers of a 429 for each of the next requests to resolve a file.
        self.tokens_at_content = set()
        self._lock = threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.hub = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.env = {
            "HF_ENDPOINT": self.url,
            "HF_HOME": str(self.root / "home"),
            "HF_HUB_CACHE": str(self.root / "home" / "hub"),
            "HF_TOKEN": "hf_stand_in",
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        self._patches = ExitStack()
        # huggingface_hub has read the environment already.
        settings = mock.patch.multiple(
            constants,
            ENDPOINT=self.url,
            HUGGINGFACE_CO_URL_TEMPLATE=self.url + "/{repo_id}/resolve/{revision}/{filename}",
            HF_HUB_CACHE=self.env["HF_HUB_CACHE"],
            HF_HUB_OFFLINE=False,
            HF_HUB_DISABLE_XET=True,
            HF_HUB_DISABLE_TELEMETRY=True,
        )
        endpoint = mock.patch.object(hf_api.api, "endpoint", self.url)
        for patch in (mock.patch.dict(os.environ, self.env), settings, endpoint):
            self._patches.enter_context(patch)
        return self

    def __exit__(self, *_):
        self._patches.close()
        self._server.shutdown()
        self._server.server_close()

    def folder(self, repository, kind="model"):
        """The folder that is served as a "model" or "dataset" repository, made if need be."""
        path = self.root / f"{kind}s" / repository
        path.mkdir(parents=True, exist_ok=True)
        return path

    def fail(self, *faults, matching=""):
        """Meet the next requests whose path holds `matching` with these statuses, or "drop" them midway."""
        self.faults.extend((fault, matching) for fault in faults)

    @property
    def resolved(self):
        """The datasets' files asked for in requests that the Hub counts against its limit."""
        return [path.rpartition("/")[2] for _, path in self.requests if path.startswith("/datasets/")]

    @property
    def bytes_served(self):
        return sum(download.size for download in self.downloads)

    def next_fault(self, path):
        with self._lock:
            for index, (_, matching) in enumerate(self.faults):
                if matching in path:
                    return self.faults.pop(index)[0]
        return None


def _versions(folder):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): _version(path) for path in files}


def _version(path):
    return _digest([str(path), path.stat().st_size, path.stat().st_mtime_ns])


def _digest(value):
    return hashlib.sha1(json.dumps(value).encode()).hexdigest()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        try:
            super().handle()
        except ConnectionError:
            self.close_connection = True

    def do_GET(self):
        self.hub, path = self.server.hub, unquote(urlsplit(self.path).path)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.hub.requests.append((self.command, path))
        # The Hub redirects large files to a content server, and it is there that downloads break.
        if self.command == "GET" and path.startswith("/datasets/"):
            if self.hub.refusals:
                return self.answer(429, {"error": "too many requests"}, **self.hub.refusals.pop(0))
            site = self.hub.content_url or self.hub.url
            return self.answer(302, Location=f"{site}/content{quote(path)}?signature={self.hub.signature}")
        self.query = dict(parse_qsl(urlsplit(self.path).query))
        if path.startswith("/content/"):
            self.hub.tokens_at_content.add(self.headers.get("Authorization"))
            if self.query["signature"] != str(self.hub.signature):
                return self.answer(403, {"error": "the signature has run out"})
        self.fault = self.hub.next_fault(path)
        if isinstance(self.fault, int):
            return self.answer(self.fault, {"error": "a planned failure"})
        if not self.hub.can_write and (self.command == "POST" or path.endswith("/auth-check/write")):
            return self.answer(403, {"error": "the token has no write access"})
        if path.endswith("/auth-check/write"):
            return self.answer(200, {})
        if path == "/api/repos/create":
            return self.create()
        if path == "/api/validate-yaml":
            return self.answer(200, {})
        if path == "/api/whoami-v2":
            return self.answer(200, {"name": "user", "type": "user", "orgs": []})
        match = re.fullmatch(
            r"(?:/api|/content)?(?:/(model|dataset)s)?/([^/]+/[^/]+)/?([^/]*)/?([^/]*)/?(.*)", path
        )
        if not match:
            return self.answer(404, {"error": "no such route"})
        kind, self.repository, action, revision, name = match.groups()
        self.directory = self.hub.root / f"{kind or 'model'}s" / self.repository
        if not self.directory.is_dir():
            return self.answer(404, {"error": "no such repository"}, X_Error_Code="RepoNotFound")
        self.files = _versions(self.directory)
        self.commit_id = _digest(self.files)
        if revision not in ("", "main", self.commit_id):
            return self.answer(404, {"error": "no such revision"}, X_Error_Code="RevisionNotFound")
        actions = {"": self.describe, "revision": self.describe, "tree": self.tree, "resolve": self.download}
        actions |= {"preupload": self.preupload, "commit": self.commit}
        return actions[action](name) if action in actions else self.answer(404, {"error": "no such route"})

    do_HEAD = do_POST = do_GET
    fault = None

    def answer(self, status, content=b"", length=None, **headers):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(content) if length is None else length, **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.fault == "drop":
            content, self.close_connection = content[: len(content) // 2], True
        if self.command != "HEAD":
            self.wfile.write(content)

    def describe(self, _):
        siblings = [
            {"rfilename": name, "size": (self.directory / name).stat().st_size, "blobId": version}
            for name, version in self.files.items()
        ][: self.hub.page_size]
        text = (self.directory / "README.md").read_text() if "README.md" in self.files else ""
        card = yaml.safe_load(text.split("---")[1]) if text.startswith("---") else None
        self.answer(
            200, {"id": self.repository, "sha": self.commit_id, "siblings": siblings, "cardData": card}
        )

    def tree(self, folder):
        entries = [
            {"type": "file", "path": name, "size": (self.directory / name).stat().st_size, "oid": version}
            for name, version in self.files.items()
            if name.startswith(folder)
        ]
        start = int(self.query.get("cursor", 0))
        stop = start + self.hub.page_size
        link = f'<{self.hub.url}{urlsplit(self.path).path}?cursor={stop}>; rel="next"'
        self.answer(200, entries[start:stop], **({"Link": link} if stop < len(entries) else {}))

    def download(self, name):
        if name not in self.files:
            return self.answer(404, X_Error_Code="EntryNotFound", X_Repo_Commit=self.commit_id)
        size = (self.directory / name).stat().st_size
        status, start, stop = 200, 0, size
        headers = {"ETag": f'"{self.files[name]}"', "X_Repo_Commit": self.commit_id, "Accept_Ranges": "bytes"}
        if self.hub.serves_ranges and (
            span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        ):
            status, start, stop = 206, int(span[1]), min(int(span[2] or size) + 1, size)
            headers["Content_Range"] = f"bytes {start}-{stop - 1}/{size}"
        if self.command == "HEAD":
            return self.answer(status, length=stop - start, **headers)
        self.hub.downloads.append(Download(name, start, stop - start))
        with (self.directory / name).open("rb") as file:
            file.seek(start)
            return self.answer(status, file.read(stop - start), **headers)

    def create(self):
        request = json.loads(self.body)
        repository, kind = (
            f"{request['organization'] or 'user'}/{request['name']}",
            request.get("type", "model"),
        )
        exists = (self.hub.root / f"{kind}s" / repository).exists()
        self.hub.folder(repository, kind)
        if not exists and request.get("visibility") == "private":
            self.hub.private.add(repository)
        prefix = "" if kind == "model" else f"/{kind}s"
        self.answer(409 if exists else 200, {"url": f"{self.hub.url}{prefix}/{repository}"})

    def preupload(self, _):
        files = json.loads(self.body)["files"]
        modes = [{"path": file["path"], "uploadMode": "regular", "shouldIgnore": False} for file in files]
        self.answer(200, {"files": modes})

    def commit(self, _):
        for operation in map(json.loads, self.body.splitlines()):
            if operation["key"] == "file":
                path = self.directory / operation["value"]["path"]
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(base64.b64decode(operation["value"]["content"]))
            elif operation["key"] == "deletedFile":
                (self.directory / operation["value"]["path"]).unlink()
        commit = _digest(_versions(self.directory))
        self.answer(
            200, {"commitOid": commit, "commitUrl": f"{self.hub.url}/{self.repository}/commit/{commit}"}
        )
