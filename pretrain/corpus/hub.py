"""Requests to the Hugging Face Hub, as few as can be, retried with back-off."""

import logging
import random
import re
import threading
import time
from collections.abc import Callable, Mapping
from typing import TypeVar
from urllib.parse import urljoin, urlsplit

from huggingface_hub import DatasetInfo, HfApi, RepoFile, get_session
from huggingface_hub.errors import HfHubHTTPError, HFValidationError, OfflineModeIsEnabled
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, httpx, parse_ratelimit_headers

from timeloom.errors import TimeloomError

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

FIRST_WAIT_SECONDS = 1.0
LONGEST_WAIT_SECONDS = 120.0
TIMEOUT_SECONDS = 30.0
# The Hub counts requests in windows of five minutes. Being refused for this long is more than bad timing.
LONGEST_THROTTLE_SECONDS = 3600.0
MOST_REDIRECTS = 5
_COUNTED_PATH = re.compile(r"/datasets/.+/resolve/")

# Where the Hub has sent us for each file. Requests there do not count against its limit.
_addresses: dict[str, str] = {}
_trees: dict[tuple[str, str, str], list[RepoFile]] = {}


def describe_dataset(repository: str, revision: str, retries: int) -> DatasetInfo:
    """A dataset's commit and card. The list of files that comes with them may be cut short."""
    try:
        return _with_retries(
            lambda: HfApi().dataset_info(repository, revision=revision, timeout=TIMEOUT_SECONDS),
            f"{repository} is not a folder here, and the Hub's dataset of that name",
            retries,
        )
    except HFValidationError:
        raise TimeloomError(f"{repository} is neither a folder nor a Hub id such as thuml/UTSD.") from None


def list_tree(repository: str, commit: str, retries: int) -> list[RepoFile]:
    """Every file of a commit, asked for once however many sources read it."""
    api = HfApi()

    def request() -> list[RepoFile]:
        tree = api.list_repo_tree(repository, recursive=True, revision=commit, repo_type="dataset")
        return [entry for entry in tree if isinstance(entry, RepoFile)]

    if (key := (api.endpoint, repository, commit)) not in _trees:
        _trees[key] = _with_retries(request, f"The list of the files of {repository}", retries)
    return _trees[key]


def read_range(url: str, start: int, stop: int, retries: int) -> bytes:
    """Bytes `start` to `stop` of a file."""

    def request() -> bytes:
        if address := _addresses.get(url):
            try:
                return _download(url, address, start, stop)
            except HfHubHTTPError as error:
                if _is_passing(error):
                    raise  # Otherwise its signature has run out.
        _addresses[url] = address = _resolve(url)
        return _download(url, address, start, stop)

    return _with_retries(request, url, retries)


def _resolve(url: str) -> str:
    """Where a file's content is served. No range is asked for, so that the address is good for any."""
    address = url
    for _ in range(MOST_REDIRECTS):  # A renamed repository sends us to its new name first.
        with get_session().stream(
            "GET", address, headers=_headers(url, address), follow_redirects=False, timeout=TIMEOUT_SECONDS
        ) as response:
            if not response.has_redirect_location:
                hf_raise_for_status(response)
                break
            response.read()
            address = urljoin(address, response.headers["Location"])
        if not _COUNTED_PATH.match(urlsplit(address).path) or not _is_same_site(url, address):
            break
    return address


def _download(url: str, address: str, start: int, stop: int) -> bytes:
    headers = {**_headers(url, address), "Range": f"bytes={start}-{stop - 1}"}
    with get_session().stream(
        "GET", address, headers=headers, follow_redirects=True, timeout=TIMEOUT_SECONDS
    ) as response:
        hf_raise_for_status(response)
        if response.status_code != 206 and response.headers.get("Content-Length") != str(stop - start):
            raise TimeloomError(f"{url} is not served by byte range. Download it, and give the folder.")
        content = response.read()
    if len(content) != stop - start:
        raise httpx.ReadError(f"{len(content)} of {stop - start} bytes arrived")
    return content


def _headers(url: str, address: str) -> dict[str, str]:
    """The user's token goes to the Hub alone."""
    token = None if _is_same_site(url, address) else False
    return {**build_hf_headers(token=token), "Accept-Encoding": "identity"}


def _is_same_site(url: str, address: str) -> bool:
    return urlsplit(url)[:2] == urlsplit(address)[:2]


def _is_passing(error: HfHubHTTPError) -> bool:
    return error.response.status_code in (408, 429) or error.response.status_code >= 500


def _with_retries(request: Callable[[], Answer], subject: str, retries: int) -> Answer:
    """Being told to slow down uses up no try."""
    failures, throttled_seconds, back_off = 0, 0.0, FIRST_WAIT_SECONDS
    while True:
        # Jitter keeps ranks that failed together from coming back together.
        wait, status = back_off * random.uniform(1, 1.5), None
        try:
            return request()
        except OfflineModeIsEnabled:
            raise TimeloomError(f"{subject} cannot be read while HF_HUB_OFFLINE is set.") from None
        except HfHubHTTPError as error:
            status = error.response.status_code
            if not _is_passing(error):
                raise TimeloomError(
                    f"{subject} could not be read (HTTP {status}). Check its name and revision, "
                    "and run `hf auth login` if it is private or gated."
                ) from error
            fault = f"HTTP {status}"
            if (asked := _asked_wait(error.response.headers)) is not None:
                wait = asked + random.uniform(1, 3)
        except httpx.TransportError as error:
            fault = str(error) or type(error).__name__
        if status == 429:
            if throttled_seconds > LONGEST_THROTTLE_SECONDS:
                raise TimeloomError(
                    f"{subject} could not be read: the Hub has refused requests as too many for an hour. "
                    "Run `hf auth login` for a higher limit, or download the data, then resume."
                )
            throttled_seconds += wait
        elif (failures := failures + 1) > retries:
            raise TimeloomError(
                f"{subject} could not be read in {failures} tries ({fault}). Check the connection or "
                "raise data.retries, then run the same command to resume."
            )
        logger.warning("%s failed (%s). Trying again in %.0f s.", subject, fault, wait)
        _sleep(wait)
        back_off = min(2 * back_off, LONGEST_WAIT_SECONDS)


def _asked_wait(headers: Mapping[str, str]) -> int | None:
    """The seconds until the Hub's allowance is renewed, or else those of Retry-After."""
    if (limit := parse_ratelimit_headers(headers)) and not limit.remaining:
        return limit.reset_in_seconds
    return int(asked) if (asked := headers.get("Retry-After", "")).isdigit() else None


def _sleep(seconds: float) -> None:
    """Wait, but never hold up a process that is exiting."""
    if threading.current_thread() is threading.main_thread():
        time.sleep(seconds)
        return
    threading.main_thread().join(seconds)
    if not threading.main_thread().is_alive():
        raise SystemExit
