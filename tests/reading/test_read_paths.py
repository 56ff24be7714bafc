import gzip
import io
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbjax as fb

MONTHS = ["JAN", "FEB", "MÄR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
SAMPLE = pd.DataFrame(
    np.random.default_rng(0).uniform(-500, 20_000, (5, 12)).round(2),
    index=pd.Index(range(2001, 2006), name="YEAR"),
    columns=MONTHS,
)


def long(frame):
    return frame.rename_axis(columns="Stage").stack().rename("flow").reset_index()


def dated(frame, spelling):
    dates = pd.date_range(f"{frame.index[0]}-01-01", periods=frame.size, freq="MS")
    return pd.DataFrame(
        {"Date": dates.strftime(spelling), "flow": frame.to_numpy().ravel()}
    ).to_csv(index=False)


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def grouped(frame, marks):
    return frame.map(
        lambda x: "" if np.isnan(x) else f"{x:,.2f}".translate(str.maketrans(",.", marks))
    )


FORMS = {
    "plain": lambda f: f.to_csv(),
    "tabs": lambda f: f.to_csv(sep="\t"),
    "spaces": lambda f: f.to_csv(sep=" ", na_rep="NA"),
    "bom": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: f.to_csv().encode("utf-16-be"),
    "windows": lambda f: f.to_csv(lineterminator="\r\n").encode("cp1252"),
    "old mac": lambda f: f.to_csv(lineterminator="\r"),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=","),
    "sep line": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "thousands commas": lambda f: grouped(f, ",.").to_csv(),
    "thousands points": lambda f: grouped(f, ".,").to_csv(sep=";"),
    "thousands spaces": lambda f: grouped(f, "\u00a0,").to_csv(sep=";"),
    "title": lambda f: "Inflows, 2024\nIn MW,,,\n\n" + f.to_csv() + "\nSource: operator\n",
    "empty rows": lambda f: f.to_csv().replace("\n", "\n,,,\n\n"),
    "index column": lambda f: f.reset_index().to_csv(),
    "no header": lambda f: f.to_csv(header=False),
    "numbered header": lambda f: f.set_axis(range(1, 13), axis=1).to_csv(),
    "bare numbers": lambda f: f.dropna().to_csv(header=False, index=False),
    "stray spaces": lambda f: f.to_csv().replace(",", " ,  "),
    "trailing separator": lambda f: f.to_csv().replace("\n", ",\n"),
    "remarks": lambda f: f.assign(Notes="checked").to_csv(),
    "units": lambda f: f.to_csv().replace("\n", "\n" + ",MW" * 12 + "\n", 1),
    "trailing minus": lambda f: f.map(lambda x: f"{-x}-" if x < 0 else x).to_csv(),
    "lower case": lambda f: f.to_csv().lower(),
    "totals": lambda f: pd.concat([f, f.sum().to_frame("Total").T]).assign(Total=1).to_csv(),
    "long": lambda f: long(f).to_csv(index=False),
    "long by stage": lambda f: (
        long(f.set_axis(range(12), axis=1))
        .sort_values("Stage", ascending=False, kind="stable")
        .to_csv()
    ),
    "a column a path": lambda f: (f.T.rename_axis("month").to_csv(), {"stage": "month"}),
    "xlsx": lambda f: binary(lambda b: f.to_excel(b, startrow=2, startcol=1)),
    "parquet": lambda f: binary(f.to_parquet),
    "iso dates": lambda f: (dated(f, "%Y-%m-%d"), {"period": "year"}),
    "month names": lambda f: (dated(f, "%B %Y"), {"period": "year"}),
    "compact dates": lambda f: (dated(f, "%Y%m"), {"period": "year"}),
    "day first": lambda f: (dated(f, "15.%m.%Y"), {"period": "year"}),
    "month first": lambda f: (dated(f, "%m/%d/%Y"), {"window": 12, "day_first": False}),
}


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        files = [tmp_path / f"file{i}.csv" for i in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            content, needed = content if isinstance(content, tuple) else (content, {})
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        return fb.read_paths(*files, **options, **needed)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_numbers(read, form):
    assert_array_equal(read(FORMS[form](SAMPLE)).values[..., 0], SAMPLE)


@pytest.mark.parametrize("form", FORMS)
def test_inflows_in_every_form(read, inflows, form):
    frame = pd.read_csv(inflows[1], sep=";", index_col=0)
    assert_array_equal(read(FORMS[form](frame)).values[..., 0], frame.dropna())


def test_inflows_say_what_was_read_and_left_out(inflows):
    paths = fb.read_paths(*inflows)
    assert paths.values.shape == (82, 12, 4) and "1983" not in paths.labels
    assert "82 paths of 12 stages" in paths.notes[0] and "YEAR" in paths.notes[0]
    assert paths.notes[1].startswith("Left out 1983")


def test_frames_and_arrays(tmp_path):
    assert_array_equal(fb.read_paths(SAMPLE).values[..., 0], SAMPLE)
    assert fb.read_paths(long(SAMPLE)).stage_names == tuple(MONTHS)
    series = pd.Series(
        np.arange(60.0), pd.date_range("2024-01-01 12:00", periods=60, freq="h", tz="CET")
    )
    days = fb.read_paths(series, period="day")
    assert days.labels == ("2024-01-02", "2024-01-03") and days.stage_names[1] == "01:00"
    assert_array_equal(days.values[0, :, 0], np.arange(12, 36))
    np.save(tmp_path / "a.npy", np.ones((3, 2, 2)))
    assert fb.read_paths(tmp_path / "a.npy").values.shape == (3, 2, 2)


def test_files_align_by_label_and_stage_name(read):
    paths = read(SAMPLE.to_csv(), (2 * SAMPLE).iloc[:0:-1, ::-1].to_csv().lower())
    assert paths.labels == ("2002", "2003", "2004", "2005") and "Left out 2001" in paths.notes[-1]
    assert_array_equal(paths.values[..., 1], 2 * paths.values[..., 0])


def test_labels_match_however_accents_are_encoded(read):
    paths = read("path,stage,x\nS\u00fcd,1,5\nsu\u0308d,2,6\n")
    assert paths.values.tolist() == [[[5], [6]]]


def test_columns_and_weights(read):
    paths = read("id,a,b,c,w\nx,1,2,3,1\ny,4,5,6,3\nz,7,8,9,0\n", columns=["C", "a"], weight="w")
    assert paths.values[..., 0].tolist() == [[3, 1], [6, 4]] and paths.stage_names == ("c", "a")
    assert_allclose(paths.weights, [0.25, 0.75])
    paths = read("path,stage,wind,sun,weight\n1,t10,1,2,1\n1,t2,3,4,1\n2,t2,7,8,4\n2,t10,5,6,4\n")
    assert paths.values.tolist() == [[[3, 4], [1, 2]], [[7, 8], [5, 6]]]
    assert paths.variable_names == ("wind", "sun") and paths.weights.tolist() == [0.2, 0.8]


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        ("a;b\n1,234;5\n2,500;6\n", "line 2.*--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;5\n2.500;6\n", "line 2.*--decimal", {"decimal": ","}, 1234),
        ("1,2,3\n9,5,6\n7,9,8\n", "line 1.*--header", {"header": True}, 9),
        ("1990,1.5,2\n1995,2.5,3\n2003,1,4\n", "line 1.*--label", {"label": 1}, 1.5),
        (
            "date,x\n01/02/2024,1\n01/03/2024,2\n",
            "dated series.*--period",
            {"window": 2, "day_first": True},
            1,
        ),
        ("m,a,b\nJan,1.5,2\nFeb,3,4\n", "line 2.*--stage 1.*--label 1", {"label": 1}, 1.5),
        ("t,a,b\n3,1.5,2\n2,3,4\n1,5,6\n", "line 2.*--stage 1", {"stage": 1}, 5),
        ("k,stage,x\n7,1,5.5\n7,2,6\n3,1,7\n3,2,8\n", "--stage 2.*--label", {"label": 1}, 5.5),
        ("2020,2025,2035\n1.5,2,3\n4,5,6\n", "line 1.*--header", {"header": True}, 1.5),
        ("0.25,0.5,1\n" + "99.5,98,97\n101,103,99\n" * 3, "--header", {"header": True}, 99.5),
        ("x\n1,5\n2,5\n", "line 1.*--delimiter", {"delimiter": ";"}, 1.5),
    ],
)
def test_ambiguity_names_the_line_and_the_option(read, content, message, option, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).values[0, 0, 0] == first


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n1.5,2\n3,4x\n", {}, "line 3, column b: '4x'"),
        ("1.5,2x,3,4\n3,4,5.5,6\n1,1,1,1\n", {}, "line 1, column 2: '2x'"),
        ("a,b\n1.5,2\n3,4,5\n1,1\n", {}, "line 3 has more cells"),
        ("a,b\n1.5,1e999\n3,4\n", {}, "infinite"),
        ("a;b\n1,5;2.5\n3,5;4,5\n", {}, "line 2, column b"),
        ("year,a,b\n2001,1,2\n2001,3,4\n", {}, "line 3.*twice"),
        ("a,b\n1.5,\n,4\n", {}, "No complete path"),
        ("aaa,b\n1.5,2\n", {"columns": ["aab"]}, "Did you mean 'aaa'"),
        ("d,x\n01/02/2024,1\n01/03/2024,2\n", {"window": 2}, "line 2.*--day-first"),
        ("d,x\n2024-02-30,1\n2024-03-01,2\n", {"window": 2}, "line 2.*not a date"),
        ("a,b\n1.5,2\n", {"colums": "a"}, "Did you mean 'columns'"),
        (b"PK\x03\x04junk", {}, "damaged"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0), {}, "Unpack"),
        ("stage,x\n1,5.5\n2,6\n1,7\n2,8\n", {"stage": 1}, "tells paths apart"),
        ("d,x\n2024-03-01,Inf\n2024-03-02,2\n", {"window": 2}, "line 2, column x"),
        (b"PAR1junk", {}, "damaged"),
        (bytes(range(256)), {}, "not UTF-8"),
    ],
)
def test_bad_files(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("header", ["week,day", "month,day", "quarter,week", "day,hour"])
def test_the_longer_calendar_unit_is_the_path(read, header):
    paths = read(f"{header},x\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n")
    assert paths.values[..., 0].tolist() == [[5, 6], [7, 8]]
    assert "label column: {}; stage column: {}.".format(*header.split(",")) in paths.notes[0]


@pytest.mark.parametrize("corner", ["Scenario", ""])
def test_a_header_of_uneven_numbers_is_no_path(read, corner):
    paths = read(f"{corner},1,3,12\ndry,5.5,6,7\nwet,8,9,4\n")
    assert paths.labels == ("dry", "wet") and paths.stage_names == ("1", "3", "12")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (",2020,2025\n0,5,6\n1,7,8\n", {}),
        (",2020,2.5\n0,5,6\n1,7,8\n", {}),
        ("scenario,year,a,b\nx,2001,5,6\ny,2002,7,8\n", {}),
        ("scenario,Probability (%),a,b\nx,25,5,6\ny,75,7,8\n", {}),
        ("scenario,year,x\na,2040,6\na,2030,5\nb,2030,7\nb,2040,8\n", {}),
        ("path,date,x\n1,2024-01-01,5\n1,2024-02-01,6\n2,2024-01-01,7\n2,2024-02-01,8\n", {}),
        ("path,stage,year,month,T\n1,1,1999,4,5\n1,2,1999,5,6\n2,1,1999,4,7\n2,2,1999,5,8\n", {}),
        ("path,stage,x\n,-,-\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n", {}),
        ("k,x\n1,5\n2,6\n3,7\n4,8\n", {"window": 2}),
    ],
)
def test_labels_times_and_weights_are_not_values(read, content, options):
    assert read(content, **options).values.tolist() == [[[5], [6]], [[7], [8]]]


def test_an_empty_line_in_an_undated_series_is_noted(read):
    assert "skips a line after line 2" in read("x\n1.5\n\n3\n4\n5\n", window=2).notes[-1]


def test_a_window_never_spans_a_gap(read):
    days = [1, 2, 3, 4, 5, 9, 10, 11]
    paths = read("date,x\n" + "".join(f"2024-03-{d:02},{d}\n" for d in days), window=2)
    assert paths.values[..., 0].tolist() == [[1, 2], [3, 4], [10, 11]]


def test_pickles_and_oversized_files_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]], dtype=object))
    with pytest.raises(ValueError, match="plain numbers"):
        fb.read_paths(tmp_path / "a.npy")
    (tmp_path / "big.csv").touch()
    os.truncate(tmp_path / "big.csv", 2**31)
    with pytest.raises(ValueError, match="above the limit"):
        fb.read_paths(tmp_path / "big.csv")


@pytest.mark.parametrize(
    ("titles", "noted"),
    [
        ("t4 t3 t2 t1", True),
        ("t1 t10 t2 t3", True),
        ("2024-03 2024-02 2024-01 2023-12", True),
        ("2023-11 2023-12 2024-01 2024-02", False),
        ("h23 h24 h1 h2", False),
        ("t8 t9 t10 t11", False),
    ],
)
def test_columns_out_of_turn_keep_their_order_with_a_note(titles, noted):
    values = np.arange(12).reshape(3, 4) + 0.5
    paths = fb.read_paths(pd.DataFrame(values, columns=titles.split()))
    assert (paths.values[..., 0] == values).all()
    assert any("not the numbers in their titles" in note for note in paths.notes) == noted
