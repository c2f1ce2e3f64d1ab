"""Files in the shapes that real tools export, with synthetic values."""

import datetime
import json

import numpy as np

START = datetime.datetime(2025, 3, 14)
TIMES = [START + datetime.timedelta(minutes=5 * row) for row in range(60)]
VALUES = np.random.default_rng(0).normal(50, 2, (2, 60, 3)).round(2)  # (entity, row, channel)
NAMES = ["flow", "head", "heat"]


def lines(*parts):
    return "".join(f"{line}\n" for part in parts for line in part)


def readings(values):
    """Each (entity, time, name, value), a series after another."""
    return [
        (f"m{e}", TIMES[row], NAMES[c], values[e, row, c]) for e, c, row in np.ndindex(*np.swapaxes(values, 1, 2).shape)
    ]


def wide_rows(values):
    return [
        (f"m{e}", TIMES[row], values[e, row].tolist()) for row in range(values.shape[1]) for e in range(len(values))
    ]


def influx(values):
    def table(number, own):
        head = [
            "#group,false,false,false,false,true,true,true",
            "#datatype,string,long,dateTime:RFC3339,double,string,string,string",
        ]
        head += ["#default,_result,,,,,plant,", ",result,table,_time,_value,_field,_measurement,probe"]
        return lines(
            head, (f",,{number},{time:%FT%TZ},{value},{name},,{entity}" for entity, time, name, value in own), [""]
        )

    return "".join(table(n, [one for one in readings(values) if one[2] == name]) for n, name in enumerate(NAMES))


def prometheus(values):
    def series(e, c):
        labels = {"__name__": NAMES[c], "instance": f"m{e}", "job": "node", "rack": f"r{e}"}
        return {
            "metric": labels,
            "values": [[1741910400 + 300 * row, str(one)] for row, one in enumerate(values[e, :, c])],
        }

    result = [series(e, c) for e in range(len(values)) for c in range(3)]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


SHAPES = {
    "influx": influx,
    "prometheus": prometheus,
    "historian": lambda values: lines(
        ["Device,Time,TagName,Value,Quality"], (",".join(map(str, (*one, 192))) for one in readings(values))
    ),
    "wonderware": lambda values: lines(
        ["Device,DateTime,TagName,Value,vValue,Quality,QualityDetail,wwResolution"],
        (",".join(map(str, (*one, one[-1], 0, 192, 300000))) for one in readings(values)),
    ),
    "with a total": lambda values: lines(
        ["unit,time,metric,value"], (",".join(map(str, one)) for one in readings(values)), ["Total,,,1"]
    ),
    "semicolons": lambda values: lines(
        ["Timestamp;Device;Metric;Value;Unit"],
        (
            f"{time:%d.%m.%Y %H:%M};{entity};{name};{str(value).replace('.', ',')};kW"
            for entity, time, name, value in readings(values)
        ),
    ),
    "long json": lambda values: lines(
        json.dumps(dict(zip(("host", "ts", "sensor", "value"), one, strict=True)), default=str)
        for one in readings(values)
    ),
    "json lines": lambda values: lines(
        json.dumps({"time": str(time), "host": entity, **dict(zip(NAMES, row, strict=True))})
        for entity, time, row in wide_rows(values)
    ),
    "json array": lambda values: json.dumps(
        {
            "rows": [
                {"time": str(time), "host": entity, **dict(zip(NAMES, row, strict=True))}
                for entity, time, row in wide_rows(values)
            ]
        },
        indent=1,
    ),
    "sadf": lambda values: lines(
        ["# hostname;interval;timestamp;flow;head;heat", "m0;-1;2025-03-13 23:00:00 UTC;LINUX-RESTART"],
        (f"{entity};300;{time} UTC;" + ";".join(map(str, row)) for entity, time, row in wide_rows(values)),
    ),
    "units": lambda values: lines(
        ["time,host,flow,head,heat"],
        (f"{time},{entity},{a} req/s,{b}%,{c} °C" for entity, time, (a, b, c) in wide_rows(values)),
    ),
    "day numbers": lambda values: lines(
        ["Date,host,flow,head,heat,Comment"],
        (
            f"{45730 + (time - START) / datetime.timedelta(1):.6f},{entity},{a},{b},{c}"
            for entity, time, (a, b, c) in wide_rows(values)
        ),
    ),
}
