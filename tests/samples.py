"""Small synthetic files."""

import datetime

import numpy as np

from tests.helpers import waves

CHANNELS = ("temp °C", "pressure", "flow")
START = datetime.datetime(2024, 3, 12, 9)


def readings(count=400, start=0, fault=None, seed=0):
    values = waves(count, seed=seed, start=start) * [40, 2000, -3]
    if fault:
        values[slice(*fault), 1] += 4000
    return values.round(2)


def times(count=400, start=0):
    return [START + datetime.timedelta(minutes=10 * (start + row)) for row in range(count)]


def cells(count=400, start=0, fault=None, seed=0):
    """The header, then the rows, as text."""
    rows = zip(times(count, start), readings(count, start, fault, seed), strict=True)
    return [["time", *CHANNELS], *([str(time), *(f"{value:.2f}" for value in row)] for time, row in rows)]


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text(rows), encoding="utf-8")
    return path


def write_smd(root, machines, rows=200, fault=(100, 110)):
    for seed, machine in enumerate(machines):
        test, labels = waves(rows, seed=seed, start=rows), np.zeros(rows)
        test[100:110, 1] += 1
        labels[slice(*fault)] = 1
        for part in ("train", "test", "test_label", "interpretation_label"):
            (root / "ServerMachineDataset" / part).mkdir(parents=True, exist_ok=True)
        for part, values in (("train", waves(rows - 7 * seed, seed=seed)), ("test", test), ("test_label", labels)):
            np.savetxt(root / "ServerMachineDataset" / part / f"{machine}.txt", values, "%.6g", ",")
        (root / "ServerMachineDataset/interpretation_label" / f"{machine}.txt").write_text("100-110:2\n")
    return root


def write_msl(root, channels, fault=(100, 110)):
    """Channels of different lengths and noise, whose telemetry jumps in rows 100 to 109."""
    listed = ["chan_id,spacecraft,anomaly_sequences"]
    for seed, channel in enumerate(channels):
        test = waves(300 + 20 * seed, seed=seed, start=300)
        test[100:110, 0] += 1 + 3 * seed
        for part, values in (("train", waves(300 - 20 * seed, seed=seed)), ("test", test)):
            (root / "SMAP_MSL" / part).mkdir(parents=True, exist_ok=True)
            np.save(root / "SMAP_MSL" / part / f"{channel}.npy", values)
        listed.append(f'{channel},MSL,"[[{fault[0]}, {fault[1] - 1}]]"')
    (root / "SMAP_MSL/labeled_anomalies.csv").write_text("\n".join(listed))
    return root
