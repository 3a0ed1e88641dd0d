import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from torchgrf import GRFWarning
from torchgrf.adapters.tables import reading
from torchgrf.adapters.tables.columns import read_training_table
from torchgrf.adapters.tables.predictions import write_table

CLEAN = "east,north,value,name\n0.5,1200.25,-3.5,Genève\n1.5,2,,b\n2,3.125,4e2,c\n"
X, Y = [[0.5, 1200.25], [1.5, 2], [2, 3.125]], [[-3.5], [np.nan], [400]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, wide="outputs", **options):
    (path := tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    roles = {"x": ["east", "north"], "y": "value", "covariates": None, "noise_variance": None, "replicate": None}
    roles |= {"task": None}
    roles |= {role: options.pop(role) for role in roles.keys() & options.keys()}
    return read_training_table(path, roles, wide, **{"encoding": None, "decimal": None, "missing": None, **options})


SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(GERMAN.encode(), mtime=0),
    "semicolons": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "header": CLEAN.replace("east,north,value", " East , NORTH,Value "),
    "blank rows": "\n" + CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title": "sep=,\nvalue\nSurvey of 2020, east bank\n\n" + CLEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NULL", "NaN", "-", ".")},
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_the_same(name, tmp_path):
    points, _ = read(tmp_path, SAME[name])
    np.testing.assert_array_equal(points.x, X)
    np.testing.assert_array_equal(points.y, Y)


def test_parquet_reads_the_same(tmp_path):
    table = pd.DataFrame(np.c_[X, Y], columns=["East", "north", "value"]).astype({"value": "Float64"})
    points, names = read(tmp_path, table.set_index("East").to_parquet(), x=None)
    np.testing.assert_array_equal(np.c_[points.x, points.y], np.c_[X, Y])
    assert names["x"] == ("East", "north")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("east,north,value\n", {}, "no rows"),
        (CLEAN, {"y": "height"}, "no column 'height'.*east"),
        (CLEAN.replace("name", "VALUE").replace("value", "Value"), {}, "2 columns named"),
        (CLEAN.replace("-3.5", "-3,5"), {}, "line 2: it has 5 cells"),
        (CLEAN + "4,1205,396,Total\n", {}, "line 5 looks like a row of totals"),
        (CLEAN[:-8], {}, "line 4: it has 2 cells"),
        (CLEAN.replace("Gen", '"Gen') + "1,1,1,a\n", {}, "line 2: a quote"),
        (CLEAN.replace("-3.5", "<0.1"), {}, "line 2, column 'value': '<0.1' is not a number"),
        (CLEAN.replace("-3.5", "1e999"), {}, "infinite"),
        (CLEAN.replace("1.5,", ","), {}, "line 3, column 'east' has no value"),
        (GERMAN.replace("-3,5", "-3.5"), {}, "decimal mark is ','"),
        ("east;north;value\n1;2;1.234\n", {}, "Set decimal"),
        (CLEAN.replace("-3.5", "-9999"), {}, "Set missing=-9999"),
        *(
            (CLEAN.replace("-3.5", code), {"missing": "BDL"}, "far from")
            for code in ("-32767", "9999", "-3.4028235e38")
        ),
        ("east;north;value\n11.512;48.137;1,5\n", {}, "'11.512' could have decimals"),
        ('east,north,value,note\n1,2,1,"\n2,3,3,"\n3,3,4,x\n', {}, "line 2: a quote"),
        ("StationID,east,value\n1001,0.5,1\n1007,0.1,2\n", {"x": None}, "'StationID' looks like a label"),
        (CLEAN.replace(",b", ",NA"), {"replicate": "name"}, "line 3, column 'name' names no replicate"),
        (CLEAN.replace(",b", ",1").replace(",c", ",1.0"), {"replicate": "name"}, "Spell them alike"),
        ("n,east,value\n1,0.5,1\n2,0.1,2\n", {"x": None}, "'n' looks like a label"),
        (CLEAN, {"x": ["east", "value"]}, "named twice"),
        (CLEAN.encode("cp1252"), {"replicate": "name"}, "line 2, column 'name' is not UTF-8"),
        (CLEAN.replace("value", "Höhe").encode("cp1252"), {"y": "Höhe"}, "Give the encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "truncated"),
        (CLEAN, {"y": "vlaue"}, "Did you mean 'value'"),
        (CLEAN, {"x": "east,north"}, "each name on its own"),
        (CLEAN.replace(",", " "), {}, "separate the names by commas"),
        (CLEAN, {"noise_variance": "name"}, "holds text where numbers"),
        (CLEAN.replace("name\n", "name\nm,m,mg/kg,\n"), {}, "line 2 has no numbers.*units"),
        ("east,north,value\n,km,m\n2024-03-31,1,2\n", {}, "line 2 has no numbers"),
        ("east,north,value\n14 Mar 2024,1,2\n", {}, "Write dates as 2024-03-31"),
        ("east,north,value\n03/04/2024,1,2\n", {}, "Write dates as 2024-03-31"),
        ("east,north,value\n1,1,-9999\n2,1,true\n3,1,false\n", {}, "Set missing=-9999"),
        ("east,north,value\n1,1,2.5\n2,1,true\n", {}, "'true' is not a number"),
        (b"PK\x03\x04", {}, "workbook"),
    ],
)
def test_what_is_doubtful_is_named(content, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


def test_options_settle_it(tmp_path):
    assert read(tmp_path, "east;north;value\n1;2;1.234\n", decimal=",")[0].y.item() == 1234
    np.testing.assert_array_equal(read(tmp_path, CLEAN.replace(",,", ",-9999.0,"), missing=-9999)[0].y, Y)
    assert read(tmp_path, CLEAN.encode("cp1252"), replicate="name", encoding="cp1252")[1]["replicates"][0] == "Genève"


def test_long_and_wide_replicates_agree(tmp_path):
    rows = "day,east,north,value\nb,1,0,3\nb,0,0,1\na,0,0,2\nb,0,0,7\n"
    long, names = read(tmp_path, rows, replicate="day", x=None)
    wide, _ = read(tmp_path, "east,north,day b,day a\n0,0,1,2\n1,0,3,\n0,0,7,\n", "replicates", y="day*")
    np.testing.assert_array_equal(long.x, wide.x)
    np.testing.assert_array_equal(long.y, wide.y)
    assert (names["replicates"], long.y.shape) == (("b", "a"), (2, 3, 1))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    cells = ["=1+1", "@SUM(A1)", "+cmd", "-2.5", "a\r=b", "é"]
    write_table(pd.DataFrame({"=name": cells, "mean": -1.0}), path := tmp_path / "out.csv")
    found = pd.read_csv(path)
    assert found["'=name"].tolist() == ["'=1+1", "'@SUM(A1)", "'+cmd", "-2.5", "a\n'=b", "é"]
    assert found["mean"].tolist() == [-1.0] * 6


def test_long_cells_and_wide_headers_are_read(tmp_path):
    shape = '"POLYGON((' + "1.0 2.0, " * 30_000 + '))"'
    wide = "".join(line + f"{''.join(f',{line[0]}_a_long_name_{k}' for k in range(6000))}\n" for line in CLEAN.split())
    for content in (CLEAN.replace("Genève", shape), wide):
        np.testing.assert_array_equal(read(tmp_path, content)[0].x, X)


@pytest.mark.parametrize(
    ("limit", "content", "words"),
    [
        ("MOST_BYTES", CLEAN * 9, "more than 100 bytes"),
        ("MOST_BYTES", gzip.compress(b"0" * 500, mtime=0), "more than 100 bytes"),
        ("MOST_CHARACTERS", CLEAN.replace("Genève", "a" * 101), "line 2: a cell has more than 100 characters"),
        ("MOST_COLUMNS", CLEAN.replace("name", "," * 101), "limits for a header"),
    ],
)
def test_past_a_limit_the_message_states_it(limit, content, words, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, limit, 100)
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_iso_times_are_days_since_1970(tmp_path):
    zoned = "t,value\n1970-01-02T00:00:00Z,1\n1970-01-02T14:00:00+02:00,2\n1970-01-03 06:00:00 UTC,3\n"
    packed = pd.DataFrame({"t": pd.to_datetime([24, 36, 54], unit="h", utc=True), "value": [1, 2, 3]}).to_parquet()
    for content in (zoned, zoned.replace("-", "/"), packed):
        np.testing.assert_array_equal(read(tmp_path, content, x="t")[0].x, [[1], [1.5], [2.25]])
    with pytest.raises(ValueError, match="only some times have a zone"):
        read(tmp_path, zoned.replace("Z", ""), x="t")


@pytest.mark.parametrize("code", [-999.9, 1e20, 9.96921e36])
def test_a_missing_code_marks_its_float32_form(code, tmp_path):
    content = pd.DataFrame({"east": [1, 2, 3], "north": 0, "value": np.float32([1.5, code, 2])}).to_parquet()
    np.testing.assert_array_equal(read(tmp_path, content, missing=[code])[0].y, [[1.5], [np.nan], [2]])


def test_long_ids_with_gaps_keep_their_values(tmp_path):
    ids = [2**60 + 1, None, 2**60 + 3]
    parquet.write_table(pa.table({"cell": ids}), path := tmp_path / "table.parquet")
    write_table(pd.DataFrame({"cell": reading.read_table(path, ["cell"], 1, None).columns[0]}), path)
    assert parquet.read_table(path)["cell"].to_pylist() == ids


@pytest.mark.parametrize("delimiter", ";\t|")
def test_no_formula_appears_when_a_spreadsheet_splits_elsewhere(delimiter, tmp_path):
    write_table(pd.DataFrame({"note": [f"x{delimiter}=1+1"]}), path := tmp_path / "table.csv")
    assert path.read_text().split(delimiter)[1].startswith("'=")


@pytest.mark.parametrize(("gap", "missing"), [("NA", None), ("", None), ("BDL", "BDL"), ("-9999", -9999.0), ("7", 7.0)])
@pytest.mark.parametrize("words", [("TRUE", "false"), ("Yes", "no")])
def test_truths_may_follow_a_missing_value(gap, missing, words, tmp_path):
    content = f"east,north,value\n1,0,{gap}\n2,0,{words[0]}\n3,0,{words[1]}\n"
    np.testing.assert_array_equal(read(tmp_path, content, missing=missing)[0].y, [[np.nan], [1], [0]])


@pytest.mark.parametrize("role", ["task", "replicate"])
@pytest.mark.parametrize("other", ["B", "b.", "\uff42", "b\x00", "\x1b[32mb\x1b[0m"])
def test_labels_that_look_alike_are_warned_of(role, other, tmp_path):
    with pytest.warns(GRFWarning, match=f"line 4, column 'name'.* and 'b' are taken as different {role}s"):
        read(tmp_path, CLEAN.replace(",c", f",{other}"), **{role: "name"})


def test_labels_of_opposite_sign_do_not_look_alike(tmp_path):
    points, _ = read(tmp_path, "east,north,value,name\n1,0,1,-1\n2,0,2,1\n", task="name")
    assert points.task.tolist() == [-1, 1]
