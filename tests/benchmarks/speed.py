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
    """The median of a few runs, each in a fresh process."""
    rates = []
    for _ in range(REPEATS):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rates.append(pool.apply(function, arguments))
    return median(rates)


def row(measure, target, ours, theirs, unit="events/s"):
    figures = " / ".join(f"{value:,.0f}" if value > 100 else f"{value:.3g}" for value in (ours, theirs))
    return measure, target, f"{ours / theirs:.2f}", f"{figures} {unit}"


def daemon(rig, count):
    def typical(*arguments, **options):
        return sorted(rig.backlog(*arguments, **options) for _ in range(REPEATS))[REPEATS // 2]

    plain = load.plain_events()
    topic = rig.topic(load.stream(plain, count))
    source = rig.address, topic, count
    slow, fast = (typical(topic, count, client) for client in CLIENTS)
    yield row(
        "Daemon on kafka-python / a bare poll loop",
        "≥ 0.70",
        slow.rate,
        alone(baselines.bare_kafka_python, *source),
    )
    yield row(
        "Daemon on confluent-kafka / a bare consume loop",
        "≥ 0.45",
        fast.rate,
        alone(baselines.bare_confluent, *source),
    )
    yield row(
        "Daemon on confluent-kafka / the plain way",
        "≥ 4",
        fast.rate,
        alone(baselines.plain_way, *source[:2], count // 10),
    )
    named = load.settings(events={"fields": load.NAMED_FIELDS})
    for measure, target, made, partitions, settings in (
        ("Named and categorical features, mapped fields / standard", "≥ 0.5", load.named_events(), 4, named),
        ("1% bad events / none", "≥ 0.8", load.spoiled_events(), 4, None),
        ("64 partitions / 4", "≥ 0.7", plain, 64, None),
    ):
        other = rig.topic(load.stream(made, count), partitions)
        yield row(measure, target, typical(other, count, settings=settings).rate, fast.rate)
        rig.remove(other)
    yield row("20 policies / 3", "≥ 0.5", typical(topic, count, settings=load.settings(20)).rate, fast.rate)
    two = typical(topic, count, replicas=2)
    yield row(
        "CPU per event, 2 replicas / 1", "≤ 1.15", 1e6 * two.cpu_per_event, 1e6 * fast.cpu_per_event, "µs"
    )
    river = load.settings(model={"kind": "river", "class": "linear_model.LinearRegression"})
    short = rig.topic(load.stream(plain, count // 20, per_version=5000))
    yield row("A river model / `ridge`", "", rig.backlog(short, count // 20, settings=river).rate, fast.rate)
    yield "State written per commit, under full load", "", "", f"{fast.bytes_per_commit / 1000:,.0f} kB"
    rig.remove(topic)
    long = rig.topic(load.stream(plain, 10 * count))
    peak = rig.backlog(long, 10 * count).megabytes
    yield row(
        "Peak memory, ten times the events / standard", "≤ 1.1, under 300 MB", peak, fast.megabytes, "MB"
    )
    rig.remove(long)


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
    rate = count / (long[0] - start_up[0])
    yield row(
        "`replay` of JSON Lines / `json.loads` alone", "≥ 2.5", rate, alone(baselines.json_loads, paths[2])
    )
    yield row(
        "`replay` / `json.loads` and `vw-estimators`", "≥ 5", rate, alone(baselines.vw_estimators, paths[1])
    )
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
        stretch = islice(load.stream(made, versions * size, per_version=size), before * size, None)
        load.fill(rig.address, e.topic, stretch, 1)
        until(partial(_settled, replica, versions), 1800)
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
    parts = {part.__name__: part for part in (daemon, files, live, years)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--events", type=int, default=2_000_000)
    options = parser.parse_args()
    with rig() as bench:
        rows = (found for name in options.parts for found in parts[name](bench, options.events))
        print_table("Speed and memory", ["Measure", "Target", "Measured", "From"], rows)
