"""Speed and memory, as ratios from one run. Needs Linux, and a machine with nothing else to do.

usage: python -m tests.benchmarks.speed [--events 2000000] [PART...]
"""

import argparse
import json
import multiprocessing
import threading
import time
from functools import partial
from itertools import islice
from statistics import median

import numpy as np
from confluent_kafka import Producer

from tests.benchmarks import baselines, load
from tests.benchmarks.markdown import print_table
from tests.benchmarks.rig import cpu_seconds, resident_megabytes, rig, run_command
from tests.support.cluster import CLIENTS, until
from tests.support.logs import events, jsonl, split, toml

REPEATS = 3


def alone(function, *arguments):
    """In a fresh process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def paired(ours, theirs):
    """A shared machine's speed drifts, so the two run back to back, and the median ratio's pair is kept."""
    return sorted(((ours(), theirs()) for _ in range(REPEATS)), key=lambda pair: pair[0] / pair[1])[
        REPEATS // 2
    ]


def row(measure, target, ours, theirs, unit="events/s"):
    figures = " / ".join(f"{value:,.0f}" if value > 100 else f"{value:.3g}" for value in (ours, theirs))
    return measure, target, f"{ours / theirs:.2f}", f"{figures} {unit}"


def daemon(rig, count):
    plain = load.plain_events()
    topic = rig.topic(load.stream(plain, count))

    def rate(topic=topic, client="confluent", settings=None):
        return rig.backlog(topic, count, client, settings).rate

    for measure, target, client, baseline, events_read in (
        (
            "Daemon on kafka-python / a bare poll loop",
            "≥ 0.70",
            "kafka-python",
            baselines.bare_kafka_python,
            count // 2,
        ),
        (
            "Daemon on confluent-kafka / a bare consume loop",
            "≥ 0.45",
            "confluent",
            baselines.bare_confluent,
            count,
        ),
        ("Daemon on confluent-kafka / the plain way", "≥ 4", "confluent", baselines.plain_way, count // 20),
    ):
        theirs = partial(alone, baseline, rig.address, topic, events_read)
        yield row(measure, target, *paired(partial(rate, client=client), theirs))
    named = load.settings(events={"fields": load.NAMED_FIELDS})
    for measure, target, made, partitions, settings in (
        ("Named and categorical features, mapped fields / standard", "≥ 0.5", load.named_events(), 4, named),
        ("1% bad events / none", "≥ 0.8", load.spoiled_events(), 4, None),
        ("64 partitions / 4", "≥ 0.7", plain, 64, None),
    ):
        other = rig.topic(load.stream(made, count), partitions)
        yield row(measure, target, *paired(partial(rate, other, settings=settings), rate))
        rig.remove(other)
    yield row("20 policies / 3", "≥ 0.5", *paired(partial(rate, settings=load.settings(20)), rate))

    def cpu(replicas):
        return 1e6 * rig.backlog(topic, count, replicas=replicas).cpu_per_event

    yield row("CPU per event, 2 replicas / 1", "≤ 1.15", *paired(partial(cpu, 2), partial(cpu, 1)), "µs")
    rig.remove(topic)


def sizes(rig, count):
    plain, found = load.plain_events(), []
    river = load.settings(model={"kind": "river", "class": "linear_model.LinearRegression"})
    for length, settings in ((count // 20, river), (count, None), (10 * count, None)):
        topic = rig.topic(load.stream(plain, length, per_version=min(length // 20, load.PER_VERSION)))
        found.append(rig.backlog(topic, length, settings=settings))
        rig.remove(topic)
    slow, standard, long = found
    yield row("A river model / `ridge`", "", slow.rate, standard.rate)
    yield "State written per commit, under full load", "", "", f"{standard.bytes_per_commit / 1000:,.0f} kB"
    yield row(
        "Peak memory, ten times the events / standard",
        "≤ 1.1, under 300 MB",
        long.megabytes,
        standard.megabytes,
        "MB",
    )


def _replay(rig, settings, *logs):
    (rig.folder / "replay.toml").write_text(toml(settings))
    runs = [
        run_command("-m", "streamer", "replay", *logs, "-c", rig.folder / "replay.toml", "--json")
        for _ in range(REPEATS)
    ]
    return np.median(runs, axis=0)


def files(rig, count):
    def written(name, length):
        with (rig.folder / name).open("wb") as file:
            file.writelines(
                load.stream(load.plain_events(), length, lambda e: json.dumps(e).encode() + b"\n")
            )
        return rig.folder / name

    paths = [written(f"{length}.jsonl", length) for length in (1, count // 10, count)]
    start_up, short, long = (_replay(rig, load.settings(), path) for path in paths)

    def rate():
        seconds, _ = run_command(
            "-m", "streamer", "replay", paths[2], "-c", rig.folder / "replay.toml", "--json"
        )
        return count / (seconds - start_up[0])

    for measure, target, baseline in (
        ("`replay` of JSON Lines / `json.loads` alone", "≥ 2.5", baselines.json_loads),
        ("`replay` / `json.loads` and `vw-estimators`", "≥ 5", baselines.vw_estimators),
    ):
        yield row(measure, target, *paired(rate, partial(alone, baseline, paths[1])))
    yield row("Time of `replay`, a log ten times longer", "≤ 11", long[0], short[0], "s")
    yield row("Memory of `replay`, a log ten times longer", "≤ 1.2", long[1], short[1], "MB")
    paths[2].unlink()

    def joined(length):
        decisions, clicks = (
            jsonl(rig.folder / name, part)
            for name, part in zip("dc", split(events(length, per_version=5000)), strict=True)
        )
        return _replay(
            rig, {"actions": 3, "policies": {"p": {"kind": "uniform"}}}, decisions, "--rewards", clicks
        )

    short, long = joined(count // 40), joined(count // 4)
    yield row("Time of `replay --rewards`, ten times longer", "≤ 11", long[0], short[0], "s")
    yield row("Memory of `replay --rewards`, ten times longer", "≤ 1.2", long[1], short[1], "MB")
    yield (
        "Rate of `replay --rewards`",
        "",
        "",
        f"{(count // 4 - count // 40) / (long[0] - short[0]):,.0f} decisions/s",
    )
    commands = ("-m", "streamer", "--help"), ("-c", "import numpy")
    yield row(
        "`--help` / `import numpy`",
        "≤ 2",
        *(1000 * median(run_command(*c)[0] for _ in range(9)) for c in commands),
        "ms",
    )


def _delays(rig, e, replica, seconds=20):
    """Sends 100 events every 10 ms, and notes when each hundred first shows on /metrics."""
    producer, values = (
        Producer({"bootstrap.servers": rig.address}),
        load.stream(load.plain_events(), 10_000 * seconds),
    )
    sent, shown = [], []

    def send():
        start = time.monotonic()
        while hundred := list(islice(values, 100)):
            sent.append(time.monotonic())
            for value in hundred:
                producer.produce(e.topic, value, partition=len(sent) % 4)
            producer.poll(0)
            time.sleep(max(0, start + len(sent) / 100 - time.monotonic()))
        producer.flush(30)

    def caught_up():
        counted = int(replica.metric("ope_events_total")) // 100
        shown.extend([time.monotonic()] * (counted - len(shown)))
        return counted == 100 * seconds

    thread = threading.Thread(target=send)
    thread.start()
    until(caught_up, seconds + 60)
    thread.join()
    return np.subtract(shown, sent)


def live(rig, count):
    for client in CLIENTS:
        e = rig.experiment(client)
        replica = e.start().ready()
        until(partial(replica.metric, "ope_replica_commits_total"))
        delay = np.quantile(_delays(rig, e, replica), 0.99)
        yield row(
            f"Event to metric at 10,000/s, 99th percentile / commit interval, {client}", "< 2", delay, 1, "s"
        )
        time.sleep(3)
        before = cpu_seconds([replica])
        time.sleep(20)
        yield (
            f"CPU when idle, {client}",
            "< 2%",
            f"{(cpu_seconds([replica]) - before) / 20:.1%}",
            "of one core",
        )
        replica.stop()


def _settled(replica, versions):
    return replica.metric("ope_batches") == versions and not replica.metric("ope_input_lag_records")


def years(rig, count):
    """A daemon's age is its number of versions, so they come fast, and compaction is hurried to match."""
    e, made, found = rig.experiment(partitions=1), load.plain_events(), {}
    e.configure(kafka={"session_timeout": "6s"})
    replica = e.start().ready()
    e.hurry_compaction()
    # The first versions are long enough for every interval to be issued.
    for before, versions, size in ((0, 10, 2000), (10, 5000, 4), (5000, 50_000, 4)):
        values = islice(load.stream(made, versions * size, per_version=size), before * size, None)
        # In equal stretches, so that the ages compared do not also differ in the size of their backlog.
        for reached in [*range(before + 1000, versions, 1000), versions]:
            load.fill(rig.address, e.topic, islice(values, (reached - before) * size), 1)
            until(partial(_settled, replica, reached), 300)
            before = reached
        series, megabytes, scrapes = len(replica.samples()), resident_megabytes(replica), []
        for _ in range(200):
            start = time.perf_counter()
            replica.get("/metrics")
            scrapes.append(1000 * (time.perf_counter() - start))
        restarts = []
        for _ in range(REPEATS):
            replica.stop()
            # The cleaner's turn. Each start's first commit also ends the segment before it.
            time.sleep(5)
            start, replica = time.perf_counter(), e.start()
            until(partial(replica.metric, "ope_replica_commits_total"))
            restarts.append(time.perf_counter() - start)
        found[versions] = series, megabytes, median(restarts), median(scrapes)
    replica.stop()
    for i, (measure, unit) in enumerate((("Memory", "MB"), ("Restart time", "s"), ("Scrape time", "ms")), 1):
        yield row(f"{measure} after 50,000 versions / 5,000", "≤ 1.5", found[50_000][i], found[5000][i], unit)
    yield row("Series after 50,000 versions / 10", "1", found[50_000][0], found[10][0], "series")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (daemon, sizes, files, live, years)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--events", type=int, default=2_000_000)
    options = parser.parse_args()
    with rig() as bench:
        rows = (found for name in options.parts for found in parts[name](bench, options.events))
        print_table("Speed and memory", ["Measure", "Target", "Measured", "From"], rows)
