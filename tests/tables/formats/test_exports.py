import datetime
import json
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax import InputError
from mtad_jax.tables import Layout, read_table
from mtad_jax.tables.summary import summary
from tests.tables.exports import NAMES, SHAPES, START, TIMES, VALUES, lines, prometheus, readings


def only(table):
    (series,) = table.entities.values()
    return series


@pytest.mark.parametrize("shape", SHAPES)
@given(seed=st.integers(0, 5), rows=st.sampled_from([25, 60]))
def test_a_table_reads_back_from_any_shape(read, shape, seed, rows):
    values = np.random.default_rng(seed).normal(0, 10.0 ** (seed - 1), (2, rows, 3)).round(4)
    first = read(SHAPES[shape](values))
    for table in (first, read(SHAPES[shape](values), first.layout)):
        assert list(table.entities) == ["m0", "m1"] and list(table.layout.channels) == NAMES
        np.testing.assert_array_equal([series.values for series in table.entities.values()], values)
        np.testing.assert_array_equal(table.entities["m1"].seconds, 1741910400 + 300 * np.arange(rows))


def test_tags_stored_on_change_hold_their_last_value(read):
    changes = [
        (0, "a", 1),
        (7, "b", 10),
        (55, "a", 2),
        (64, "b", "Bad"),
        (118, "a", 3),
        (130, "b", 30),
        (185, "a", 4),
        (305, "b", 40),
    ]
    content = lines(
        ["Time,Tag,Value"], (f"{START + datetime.timedelta(seconds=at)},{tag},{value}" for at, tag, value in changes)
    )
    table = read(content)
    np.testing.assert_array_equal(only(table).values.T, [[1, 2, 3, 3, 4, 4, 4], [np.nan, 10, np.nan, 30, 30, 30, 40]])
    assert table.layout.grid == 60 and len(only(read(content, interval="2min")).values) == 4
    assert read(content, read(content, interval="30s").layout).layout.grid == 30
    with pytest.raises(InputError, match="stray time"):
        read(content + "1975-01-01 00:00:00,a,1\n")


def test_labels_that_tell_series_apart_join_the_name(read):
    answer = json.loads(prometheus(VALUES))
    for series in answer["data"]["result"]:
        if series["metric"]["__name__"] != "flow":
            series["metric"] |= {"__name__": "disk", "device": series["metric"]["__name__"]}
    assert read(json.dumps(answer)).layout.channels == ("flow", "disk{device=head}", "disk{device=heat}")


def test_an_ambiguous_table_names_the_flags_and_an_old_model_reads_as_it_did(read):
    content = lines(["time,thing,amount"], (f"{time},{name},{value}" for _, time, name, value in readings(VALUES[:1])))
    with pytest.raises(InputError, match="--name-column 'thing' or --entity-column 'thing'"):
        read(content)
    assert (
        list(read(content, name_column="thing").layout.channels)
        == list(read(content, entity_column="thing").entities)
        == NAMES
    )
    before = Layout(("Value",), fleet=True, time_columns=("time",), entity_column="Tag")
    assert list(read(content.replace("thing,amount", "Tag,Value"), before).entities) == NAMES
    assert list(read(content.replace("thing,amount", "host,value")).entities) == NAMES


def generated(header, row, repeats=3):
    """`row` makes a line of a time, a count up to `repeats`, and a reading."""
    return lines(
        [header], (row(time, n, VALUES[n % 2, at, n % 3]) for at, time in enumerate(TIMES) for n in range(repeats))
    )


@pytest.mark.parametrize(
    ("header", "row", "repeats", "entities", "channels"),
    [
        ("time,line,metric,value", lambda t, n, x: f"{t},{n // 2},m{n % 2},{x}", 4, 2, "m0 m1"),
        ("time,sensor,type,value", lambda t, n, x: f"{t},s{n // 2},t{n % 2},{x}", 4, 2, "s0 s1"),
        ("time,tag,value,batch", lambda t, n, x: f"{t},t{n},{x},b{t.hour}", 2, 1, "t0 t1"),
        (
            "entity_id,state,last_changed",
            lambda t, n, x: f"s.t{n},{x if t.minute else 'unavailable'},{t}",
            2,
            1,
            "s.t0 s.t1",
        ),
        ("itemid,clock,value,ns", lambda t, n, x: f"{400 + n},{t.timestamp():.0f},{x},{int(x * 999)}", 2, 1, "400 401"),
        ("time,tag_id,temp,battery_value", lambda t, n, x: f"{t},t{n},{x},{x / 9}", 2, 2, "temp battery_value"),
        ("time,signal,value", lambda t, n, x: f"{t},{t.minute % 3},{x}", 1, 1, "signal value"),
        ("time,host,region,load", lambda t, n, x: f"{t},h{n},r{n // 2},{x}", 3, 3, "load"),
        ("time,city,temp", lambda t, n, x: f"{t},c{n},{x}", 3, 3, "temp"),
        ("time,Energy to date", lambda t, n, x: f"{t},{40_000.5 + t.hour * 60 + t.minute}", 1, 1, "Energy to date"),
    ],
)
def test_long_and_wide_tables_are_told_apart(read, header, row, repeats, entities, channels):
    table = read(generated(header, row, repeats))
    assert (len(table.entities), " ".join(table.layout.channels)) == (
        entities,
        channels,
    ) and table.layout.interval == 300


def test_a_unit_column_converts_and_a_bad_quality_is_a_gap(read):
    def row(time, n, x):
        return f"{time},t{n},{2000 if time.minute else 2},{'W' if time.minute else 'kW'},{192 * (time.minute != 5)}"

    table = read(generated("time,tag,value,unit,quality", row, 2))
    np.testing.assert_array_equal(only(table).values[:3, 0], [2000, np.nan, 2000])
    assert table.layout.units == {"t0": "W", "t1": "W"}


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        ("998 MiB|1.5 GiB|512 KiB|3 MiB", "MiB", [998, 1536, 0.5, 3]),
        ("800 kb/s|1.2 Mb/s|900 kb/s|0", "kb/s", [800, 1200, 900, 0]),
        ("20ms|1.5 s|2 mins|700 µs|9ms", "ms", [20, 1500, 120_000, 0.7, 9]),
        ("950 req/s|1.2K req/s|3 req/s", "req/s", [950, 1200, 3]),
        ("950|1.2 K|3 Mil", "", [950, 1200, 3e6]),
        ("20 °C|212 °F|21 °C", "°C", [20, 100, 21]),
        ("301.5 K|299 K", "K", [301.5, 299]),
        ("$998|$1.01K", "", [998, 1010]),
        ("1,5 m³/h|2,5 m³/h", "m³/h", [1.5, 2.5]),
        ("5|undefined|Bad|I/O Timeout|No Data|undefined|Bad|6.5", None, [5, *[np.nan] * 6, 6.5]),
    ],
)
def test_units_are_converted_and_words_for_nothing_are_gaps(read, cells, unit, values):
    table = read(
        lines(
            ["time;x;y"],
            (
                f"{time};{cell};{y}"
                for time, cell, y in zip(TIMES, cells.split("|") * 5, VALUES[0, :, 0].astype(int), strict=False)
            ),
        )
    )
    np.testing.assert_allclose(only(table).values[: len(values), 0], values)
    assert table.layout.units.get("x") == unit


def test_later_files_and_other_entities_keep_trainings_unit(read, tmp_path):
    for name, cell in (("a", "{} MiB"), ("b", "{} GiB")):
        (tmp_path / f"{name}.csv").write_text(
            lines(["time,heap"], (f"{time},{cell.format(2 + row % 2)}" for row, time in enumerate(TIMES)))
        )
    fleet = read_table(tmp_path)
    assert (
        fleet.entities["b"].values[0, 0]
        == only(read_table(tmp_path / "b.csv", None, fleet.layout)).values[0, 0]
        == 2048
    )


def test_sysstat_by_cpu_and_with_several_activities(read):
    cpus = lines(
        ["# hostname;interval;timestamp;CPU;%user;%idle"],
        (
            f"box;300;{time} UTC;{cpu - 1};{row[cpu]};{row[0]}"
            for time, row in zip(TIMES, VALUES[0], strict=True)
            for cpu in range(2)
        ),
    )
    assert (list(read(cpus).entities), read(cpus).layout.channels) == (["-1", "0"], ("%user", "%idle"))
    memory = lines(
        ["# hostname;interval;timestamp;kbmemfree"],
        (f"box;300;{time} UTC;{row[2]}" for time, row in zip(TIMES, VALUES[0], strict=True)),
    )
    both = read(cpus + memory)
    assert set(both.layout.channels) == {"%user{CPU=-1}", "%user{CPU=0}", "%idle{CPU=-1}", "%idle{CPU=0}", "kbmemfree"}


def test_dstat_across_a_month_and_an_appended_run(read):
    head = [
        '"Dstat 0.7.2 CSV output"',
        '"Host:","box",,,,"User:","ops"',
        "",
        '"system","dsk/sda",,"dsk/sdb"',
        '"time","read","writ","read"',
    ]
    start = datetime.datetime.combine(datetime.date.today().replace(day=1), datetime.time()) - datetime.timedelta(
        minutes=30
    )
    rows = [
        f"{start + datetime.timedelta(minutes=n):%d-%m %H:%M:%S}," + ",".join(map(str, row))
        for n, row in enumerate(VALUES[0])
    ]
    table = read(lines(head, rows[:40], head, rows[40:]))
    assert (
        table.layout.channels == ("dsk/sda read", "writ", "dsk/sdb read") and (np.diff(only(table).seconds) == 60).all()
    )


def test_labview_with_segments_and_decimal_commas(read):
    segment = [
        "Channels\t3\t\t",
        "Delta_X\t0,01\t0,01\t0,01",
        "***End_of_Header***",
        "X_Value\tflow\thead\theat\tComment",
    ]
    rows = [("\t" + "\t".join(map(str, row))).replace(".", ",") for row in VALUES[0]]
    table = read(
        lines(
            ["LabVIEW Measurement\t", "Separator\tTab", "Decimal_Separator\t,", "***End_of_Header***", "\t"],
            segment,
            rows[:30],
            ["\t"],
            segment,
            rows[30:],
        )
    )
    assert list(table.layout.channels) == NAMES and table.layout.interval == pytest.approx(0.01)
    np.testing.assert_array_equal(only(table).values, VALUES[0])


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *(("gbk", one) for one in ("温度,压力", "转速,振动", "CPU使用率,内存")),
        *(("cp932", one) for one in ("温度,圧力", "モーター,振動", "回転数,湿度")),
        *(("cp1250", one) for one in ("Ciśnienie,Przepływ", "Prędkość,Moc", "Průtok,Výška", "Hőmérséklet,Áram")),
        *(("cp1251", one) for one in ("Ток,Уровень", "НАПОР,ВИБРАЦИЯ", "Насос 1,Скорость")),
        *(
            ("cp1252", one)
            for one in ("Größe,T °C", "Débit m³/h,Température", "Presión,Año", "Vazão,Tensão", "Høyde,µS")
        ),
        ("cp949", "온도,압력"),
    ],
)
def test_the_header_alone_tells_the_encoding(read, encoding, header):
    content = lines([f"time,{header}"], (f"{time},{a},{b}" for time, (a, b, _) in zip(TIMES, VALUES[0], strict=True)))
    assert read(content.encode(encoding)).layout.channels == tuple(header.split(","))


def test_like_warnings_make_one_line_and_the_account_says_what_was_read(read, caplog):
    header = ",".join(["time", "flow", *(f"note{n}" for n in range(200))])
    with caplog.at_level(logging.WARNING):
        table = read(
            lines(
                [header],
                (
                    f"{time},{value} ms" + f",text {value}" * 200
                    for time, value in zip(TIMES, VALUES[0, :, 0], strict=True)
                ),
            )
        )
    (warning,) = caplog.messages
    assert warning.startswith("200 columns are left out as text, such as 'note0', 'note1', 'note2'.")
    assert summary(table)[:3] == [
        "read 60 rows from 2025-03-14 00:00:00 to 2025-03-14 04:55:00, every 5 minutes, by time",
        "entities: 1",
        "channels: 1: flow (ms)",
    ]
