"""Requests to the Hugging Face Hub, retried with back-off."""

import logging
import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from huggingface_hub import DatasetInfo, HfApi, get_session
from huggingface_hub.errors import HfHubHTTPError, HFValidationError, OfflineModeIsEnabled
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, httpx

from timeloom.errors import TimeloomError

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")

FIRST_WAIT_SECONDS = 1.0
LONGEST_WAIT_SECONDS = 120.0
TIMEOUT_SECONDS = 30.0


def describe_dataset(repository: str, revision: str, retries: int) -> DatasetInfo:
    """A dataset's commit, card and files."""
    try:
        return _with_retries(
            lambda: HfApi().dataset_info(
                repository, revision=revision, files_metadata=True, timeout=TIMEOUT_SECONDS
            ),
            f"{repository} is not a folder here, and the Hub's dataset of that name",
            retries,
        )
    except HFValidationError:
        raise TimeloomError(f"{repository} is neither a folder nor a Hub id such as thuml/UTSD.") from None


def read_range(url: str, start: int, stop: int, retries: int) -> bytes:
    """Bytes `start` to `stop` of a file."""

    def request() -> bytes:
        headers = {**build_hf_headers(), "Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with get_session().stream(
            "GET", url, headers=headers, follow_redirects=True, timeout=TIMEOUT_SECONDS
        ) as response:
            hf_raise_for_status(response)
            if response.status_code != 206 and response.headers.get("Content-Length") != str(stop - start):
                raise TimeloomError(f"{url} is not served by byte range. Download it, and give the folder.")
            content = response.read()
        if len(content) != stop - start:
            raise httpx.ReadError(f"{len(content)} of {stop - start} bytes arrived")
        return content

    return _with_retries(request, url, retries)


def _with_retries(request: Callable[[], Answer], subject: str, retries: int) -> Answer:
    attempt = 0
    while True:
        # Jitter keeps ranks that failed together from coming back together.
        wait = min(FIRST_WAIT_SECONDS * 2**attempt, LONGEST_WAIT_SECONDS) * random.uniform(1, 1.5)
        try:
            return request()
        except OfflineModeIsEnabled:
            raise TimeloomError(f"{subject} cannot be read while HF_HUB_OFFLINE is set.") from None
        except HfHubHTTPError as error:
            status = error.response.status_code
            if status not in (408, 429) and status < 500:
                raise TimeloomError(
                    f"{subject} could not be read (HTTP {status}). Check its name and revision, "
                    "and run `hf auth login` if it is private or gated."
                ) from error
            fault = f"HTTP {status}"
            if (asked := error.response.headers.get("Retry-After", "")).isdigit():
                wait = max(wait, int(asked))
        except httpx.TransportError as error:
            fault = str(error) or type(error).__name__
        if attempt == retries:
            raise TimeloomError(
                f"{subject} could not be read in {attempt + 1} tries ({fault}). Check the connection or "
                "raise data.retries, then run the same command to resume."
            )
        logger.warning("%s failed (%s). Trying again in %.0f s.", subject, fault, wait)
        _sleep(wait)
        attempt += 1


def _sleep(seconds: float) -> None:
    """Wait, but never hold up a process that is exiting."""
    if threading.current_thread() is threading.main_thread():
        time.sleep(seconds)
        return
    threading.main_thread().join(seconds)
    if not threading.main_thread().is_alive():
        raise SystemExit
