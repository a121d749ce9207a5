import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesecg

SAMPLES = np.round(np.random.default_rng(0).normal(size=(300, 2)), 3)


@pytest.fixture(scope="module")
def read_text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "record.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return bayesecg.read(path, **options)

    return read


def rows(values, separator=","):
    return "".join(separator.join(map(str, np.atleast_1d(row))) + "\n" for row in values)


@settings(max_examples=60)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " ", "   "]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Resting ECG of Zoë Example\n\n", "# exported 2020-01-01, 12:00\n"]),
    fs=st.sampled_from([128, 250, 360, 500, 513.625, 1000]),
    milliseconds=st.booleans(),
    units_row=st.booleans(),
    quoted=st.booleans(),
    counter=st.booleans(),
)
def test_every_spelling_of_a_table_reads_alike(
    read_text, separator, decimal, encoding, newline, title, fs, milliseconds, units_row, quoted, counter
):
    time = np.arange(len(SAMPLES)) / fs * (1000 if milliseconds else 1)
    names, units = ["n", "time", "I", "II"], ["-", "ms" if milliseconds else "s", "µV", "µV"]
    table = (
        [names, units]
        if units_row
        else [["n", *(f"{n}({u})" for n, u in zip(names[1:], units[1:], strict=True))]]
    )
    for index, (moment, (first, second)) in enumerate(zip(time, SAMPLES, strict=True)):
        table.append(
            [cell.replace(".", decimal) for cell in (str(index), f"{moment:.6f}", str(first), str(second))]
        )
    quote = '"' if quoted or decimal in separator else ""
    lines = [separator.join(quote + cell + quote for cell in row[not counter :]) for row in table]
    signal = read_text((title + "\n".join(lines) + "\n").replace("\n", newline), encoding)
    np.testing.assert_array_equal(signal, SAMPLES)
    assert signal.attrs == {"fs": fs, "units": "uV"}
    assert list(signal["lead"]) == ["I", "II"]


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=4)), min_size=1, max_size=4),
    st.integers(0, 4000),
)
def test_a_damaged_file_is_read_or_refused_in_one_line(read_text, edits, length):
    data = bytearray(("time,I,II\n" + rows(np.c_[np.arange(300) / 250, SAMPLES])).encode()[:length])
    for place, replacement in edits:
        data[place : place + 1] = replacement
    try:
        with warnings.catch_warnings(action="ignore"):
            assert read_text(bytes(data)).dims == ("time", "lead")
    except ValueError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(("fs", "digits"), [(360, 3), (360, 2), (360, 0), (128, 3), (513.625, 3), (1024, 3)])
def test_the_rate_comes_from_a_rounded_time_column(read_text, fs, digits):
    table = np.c_[np.round(np.arange(20_000) / fs, digits), np.resize(SAMPLES, 20_000)]
    signal = read_text(rows(table))
    assert (signal.attrs["fs"], signal.shape) == (fs, (20_000, 1))


@pytest.mark.parametrize("clock", [np.round(np.arange(300) / 360, 3), np.arange(300) % 64])
def test_dropped_rows_become_a_gap(read_text, clock):
    table = np.delete(np.c_[clock, SAMPLES], range(100, 130), axis=0)
    with pytest.warns(UserWarning, match="30 rows are absent"):
        signal = read_text(rows(table), fs=360)
    assert np.isnan(signal[100:130]).all()
    np.testing.assert_array_equal(signal[130:], SAMPLES[130:])


def test_time_stamps_may_cross_midnight(read_text):
    stamps = np.datetime64("2020-01-01T23:59:59.500") + np.arange(300) * np.timedelta64(4, "ms")
    signal = read_text("Timestamp,ECG\n" + rows(zip(stamps.astype(str), SAMPLES[:, 0], strict=True)))
    assert (signal.attrs["fs"], signal.shape, signal["time"][0]) == (250, (300, 1), 0)


def test_empty_cells_and_lines_are_missing_samples(read_text):
    lines = rows(SAMPLES).splitlines()
    lines[5], lines[9] = ",0.5", "#N/A,NaN"
    assert np.argwhere(np.isnan(read_text("\n".join(lines), fs=100).values)).tolist() == [
        [5, 0],
        [9, 0],
        [9, 1],
    ]
    with pytest.warns(UserWarning, match="1 empty rows"):
        signal = read_text(rows(SAMPLES[:50, 0]) + "\n" + rows(SAMPLES[51:, 0]) + "\n\n", fs=100)
    assert signal.shape == (300, 1) and np.isnan(signal[50, 0])


@pytest.mark.parametrize("row", ["{}\n", '"{}"\n', "{};\n"])
def test_a_watch_export_gives_rate_and_units_but_not_its_owner(read_text, row):
    mark = ";" if ";" in row else ","
    header = "Name,Zoe Example\nDate of Birth,1 Feb 1970\nSample Rate,512 hertz\n\nLead,Lead I\nUnit,µV\n\n"
    body = "".join(row.format(f"{value:.3f}".replace(".", ",")) for value in SAMPLES[:, 0])
    signal = read_text(header.replace(",", mark) + body)
    np.testing.assert_array_equal(signal, SAMPLES[:, :1])
    assert signal.attrs == {"fs": 512, "units": "uV"} and list(signal["lead"]) == ["Lead I"]


@pytest.mark.parametrize(
    "title", ["Zoe Example", "Name,Example", "Patient: Example, Zoe", "# Zoe Example,1970"]
)
@pytest.mark.parametrize("width", [1, 2])
def test_a_title_is_never_a_lead_name(read_text, title, width):
    assert "Example" not in str(read_text(f"{title}\n" + rows(SAMPLES[:, :width]), fs=100))


def test_ambiguous_commas_name_the_flag_that_settles_them(read_text):
    text = rows(np.random.default_rng(0).integers(100, 999, (300, 2)))
    with pytest.raises(ValueError, match="--decimal"):
        read_text(text, fs=100)
    pairs, single = read_text(text, fs=100, decimal=".").values, read_text(text, fs=100, decimal=",").values
    np.testing.assert_allclose(single[:, 0], pairs[:, 0] + pairs[:, 1] / 1000)


@pytest.mark.parametrize(
    "text",
    [rows(SAMPLES.T), gzip.compress(rows(SAMPLES).encode()), "0,1\n" + rows(SAMPLES)],
    ids=["rows", "gzip", "numbered"],
)
def test_other_layouts(read_text, text):
    np.testing.assert_array_equal(read_text(text, fs=100), SAMPLES)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Rate: 72 bpm\nNotch filter: 50 hertz\n" + rows(SAMPLES), {}, "never guessed.*--fs"),
        ("# fs = 250\n" + rows(SAMPLES), {"fs": 500}, "states a rate of 250"),
        ("# fs = 250\ntime,I\n" + rows(np.c_[np.arange(300) / 500, SAMPLES[:, 0]]), {}, "times imply 500"),
        (rows(SAMPLES[:99]) + "1.5,oops\n" + rows(SAMPLES), {"fs": 100}, "line 100 has 'oops'"),
        ("I,II\n0.5,1..5\n" + rows(SAMPLES), {"fs": 100}, "line 2 has"),
        ("I,II\n", {"fs": 100}, "no column of numbers"),
        ("", {"fs": 100}, "empty"),
    ],
    ids=range(7),
)
def test_refusals_name_their_cause(read_text, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_text(text, **options)
