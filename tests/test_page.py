"""The status page, the metrics and the log lines keep text as text."""

import json
import logging
import os
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamer.cli.logs import start_logging
from streamer.publish.metrics import exposition
from streamer.publish.page import Page
from streamer.publish.status import Snapshot, Status
from streamer.report.build import build_report
from streamer.report.history import Merger
from tests.support.engine import counted, setup_of
from tests.support.logs import SETTINGS, events, with_bad
from tests.support.tools import run, tool

HOSTILE = '<script>document.title="owned"</script>'
POLICY = '<b>"a\\b"</b>'


def status_of(count, per_version=200):
    setup = setup_of(policies=SETTINGS["policies"] | {POLICY: {"kind": "uniform"}}, batches={"keep": 16})
    log = events(count, per_version=per_version)
    log = [event | {"version": HOSTILE * 5} if event["version"] == "v1" else event for event in log]
    history = Merger().merge([counted(setup, with_bad(log)).ledger])
    return setup, Status(Snapshot(history, build_report(setup, history)), waiting_for=None)


@pytest.mark.parametrize("count", [0, 1, 3000])
def test_the_page_fits_a_phone_and_runs_nothing(tmp_path, count):
    setup, status = status_of(count)
    page = Page(setup).render(status.snapshot, status)
    assert 'http-equiv="refresh"' in page and "refresh" not in Page(setup).render(status.snapshot)
    assert not re.search(r"<script|<b>\"|https?:|src=|nan\b", page.replace("img-src", ""))
    assert ("No events yet" in page) == (count == 0) and ("&lt;script&gt;" in page) == (count == 3000)
    # A frame gives the page a phone's width, which a headless window is too wide for.
    (tmp_path / "page.html").write_text(page)
    measure = "d = this.contentDocument; document.title = d.documentElement.scrollWidth + ' ' + d.title"
    (tmp_path / "phone.html").write_text(
        f'<iframe src="page.html" width="360" height="9000" onload="{measure}"></iframe>'
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    assert "<title>360 ope · ope-streamer</title>" in run(
        tool("chromium"), *flags, (tmp_path / "phone.html").as_uri()
    )


def test_the_page_says_why_the_daemon_is_not_ready():
    assert "&lt;script&gt;" in Page(setup_of()).render(None, Status(waiting_for=HOSTILE))


def series(status):
    text = exposition("ads", status).decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_series_do_not_grow_with_versions_and_no_label_comes_from_an_event():
    few, many = (series(status_of(3000, per_version)[1]) for per_version in (300, 3))
    assert [(s.name, s.labels) for s in few] == [(s.name, s.labels) for s in many]
    values = {value for sample in few for value in sample.labels.values()}
    assert POLICY in values and not any("script" in value for value in values)
    assert all(sample.labels["experiment"] == "ads" for sample in few)


def test_a_log_line_cannot_be_forged(capsys):
    for format in ("text", "json"):
        start_logging(format, "info")
        logging.getLogger("streamer").info("a\nerror: forged\x1b[2J")
    logging.getLogger().handlers.clear()
    first, second, third = capsys.readouterr().err.splitlines()
    assert (first, second) == ("info: a", "  error: forged?[2J")
    assert json.loads(third)["message"] == "a\nerror: forged\x1b[2J"
