"""Decisions and rewards on two topics give the report of the same log joined beforehand."""

import signal

from tests.kafka.faults import signalling
from tests.support.cluster import until
from tests.support.logs import assert_same, cli, events, jsonl, split


def joining(experiment, client, log, **rewards):
    """The experiment remembers the joined log, and a function sends a stretch of either stream."""
    e = experiment(client, partitions=2)
    e.create(f"{e.name}.clicks", 2)
    e.configure(rewards={"topic": f"{e.name}.clicks", "wait": "30s", **rewards})
    e.sent = {number: log[number::2] for number in (0, 1)}
    halves = [split(part) for part in e.sent.values()]

    def send(stream, start=0.0, stop=1.0):
        for number, half in enumerate(halves):
            records = half[stream][int(start * len(half[stream])) : int(stop * len(half[stream]))]
            e.send(records, (e.topic, f"{e.name}.clicks")[stream], number)

    return e, send


def test_across_sigkills_with_the_rewards_far_behind(experiment, client):
    log = events(40_000, per_version=3000)
    e, send = joining(experiment, client, log, idle="10m")
    send(0)
    for step, stop in (("_finish", 0.2), ("_fence", 0.4)):
        replica = e.start(launcher=signalling(step, "SIGKILL"))
        send(1, round(stop - 0.2, 1), stop)
        assert replica.process.wait(60) == -signal.SIGKILL
    replica = e.start()
    # Nothing may be released beyond where the rewards have got to.
    assert replica.counted(15_000)["events"] < 17_000
    send(1, 0.4, 0.9)
    assert replica.counted(20_000)["rewards"]["pending"] < 200
    replica.kill()
    send(1, 0.9)
    report = e.run_to_end()
    assert_same(report, e.undisturbed()[0], ignore=["rewards"])
    clicks = sum(event["reward"] for event in log)
    assert report["rewards"] == {"matched": clicks, "late": 0, "unmatched": 0, "pending": 0}


def test_silence_releases_what_is_pending_after_a_restart(experiment, client):
    e, send = joining(experiment, client, events(300), idle="10m")
    send(0)
    send(1)
    replica = e.start()
    until(lambda: (report := replica.report()) and report["events"] > 200 and report["rewards"]["pending"])
    assert replica.stop() == 0
    e.configure(rewards={"idle": "1s"})
    assert_same(e.start().counted(300), e.undisturbed()[0], ignore=["rewards"])


def test_produce_keys_both_logs_alike(experiment, tmp_path):
    e, log = experiment(create=False), events(500)
    e.configure(rewards={"topic": f"{e.name}.clicks", "wait": "30s"})
    decisions, clicks = (jsonl(tmp_path / name, part) for name, part in zip("dc", split(log), strict=True))
    assert cli("produce", decisions, "--rewards", clicks, "-c", e.config).exit_code == 0
    assert e.run_to_end()["rewards"]["matched"] == sum(event["reward"] for event in log)


def test_unequal_partition_counts_are_refused(experiment):
    e = experiment(partitions=2)
    e.create(f"{e.name}.clicks", 3)
    e.configure(rewards={"topic": f"{e.name}.clicks"})
    refused = e.command("run")
    assert refused.returncode == 2 and "equal partition counts" in refused.stderr
