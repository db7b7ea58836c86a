import os
import shutil
import subprocess

import pytest

MARKUP = "<script>document.title='ran'</script>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")


def rendered(page, profile):
    """The document as Chromium holds it after loading."""
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    browser = ["chromium", "--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={profile}"]
    command = [*browser, *QUIET, *as_root, "--dump-dom", page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
